"""The level kernel: one aggregator's evaluation of a block of reports on a list of prefixes."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from poplar.crypto import core
from poplar.crypto.aggparam import AggParam, ancestors, width
from poplar.crypto.core import U8, Flags, ffi, lib, ptr, table
from poplar.crypto.scheme import NONCE_SIZE, VERIFY_KEY_SIZE, Kind, Scheme
from poplar.errors import InputError

UNIT: int = lib.POPLAR_BLOCK_UNIT


class Mode(IntEnum):
    SKETCH = lib.POPLAR_SKETCH
    SUM = lib.POPLAR_SUM
    OPEN = lib.POPLAR_OPEN


def aligned(size: int) -> U8:
    """Uninitialised memory that starts on a cache line."""
    memory = np.empty(size + 63, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size]


def nodes_size(count: int) -> int:
    return int(lib.poplar_nodes_size(count))


def scratch_size(count: int) -> int:
    return int(lib.poplar_level_scratch_size(count))


def capacity_for(reports: int) -> int:
    return -(-reports // UNIT) * UNIT


class Walk:
    """The way to `param`'s nodes from those of `origin`: None for the root, or `param` itself."""

    def __init__(self, param: AggParam, origin: AggParam | None) -> None:
        self.level, self.width, self.prefixes = param.level, width(param), ptr(param.array)
        self.origin_width = None if origin is None else width(origin)
        self.steps = param.level - (-1 if origin is None else origin.level)
        self.plan = np.empty(0, np.uint32)
        if origin is not param:
            starts = ptr(ancestors(param, origin), "uint32_t")
            shared = ffi.new("uint32_t[]", self.width)
            arguments = (self.prefixes, self.width, self.level, self.steps, starts, shared)
            self.plan = np.empty(lib.poplar_plan_var(*arguments, ffi.NULL), np.uint32)
            lib.poplar_plan_var(*arguments, ptr(self.plan, "uint32_t"))


@dataclass(frozen=True, repr=False)
class Nodes:
    """A block's tree nodes, `stride` bytes to a report."""

    memory: U8
    stride: int


def _room(memory: U8 | None, size: int, name: str) -> object:
    """Callers size their buffers correctly. This makes a slip an error, not an overflow."""
    if size > (0 if memory is None else memory.nbytes):
        raise InputError(f"the kernel's {name} buffer is too small")
    return ptr(memory)


class Kernel:
    """An aggregator's settings, tied to the back end that was in use when it was made."""

    def __init__(self, scheme: Scheme, agg_id: int, verify_key: bytes, ctx: bytes) -> None:
        self.scheme = scheme
        self.agg_id = core.integer(agg_id, 0, 1, "agg_id")
        self.verify_key = ptr(core.exact(verify_key, VERIFY_KEY_SIZE, "verify_key"))
        self.native = scheme.native(ctx)

    def pack(self, nonces: U8, public: U8, inputs: U8, stored: U8) -> U8:
        """Writes a block's rows and then its payloads into `stored`, and returns its heads."""
        scheme, count = self.scheme, core.integer(len(nonces), 1, 2**32, "a block's size")
        capacity = capacity_for(count)
        heads = aligned(capacity * lib.POPLAR_HEAD_SIZE)
        lib.poplar_pack(
            self.native.pointer,
            self.agg_id,
            count,
            capacity,
            ptr(table(nonces, count, NONCE_SIZE, "nonces")),
            ptr(table(public, count, scheme.public_share_size, "public shares")),
            ptr(table(inputs, count, scheme.input_share_size, "input shares")),
            ptr(heads),
            _room(stored, capacity * scheme.stored_size, "rows"),
        )
        if size := scheme.payload_size:
            payloads = stored[capacity * (scheme.stored_size - size) :][: count * size]
            payloads.reshape(count, size)[:] = public[:, -size:]
        return heads


class Evaluator:
    """One thread's poplar_level_job, for block after block.

    Each call into C leaves the caches cold, so all that the blocks share is worked out once.
    """

    def __init__(
        self, kernel: Kernel, task: Mode, walk: Walk, unsketched: int, scratch: U8, total: U8
    ) -> None:
        scheme, native = kernel.scheme, kernel.native.pointer
        leaf, opening = walk.level == scheme.bits - 1, task is Mode.OPEN
        if not leaf and (opening or walk.level >= scheme.bits or scheme.kind is Kind.HISTOGRAM):
            raise InputError(f"the kernel cannot evaluate these reports on level {walk.level}")
        # The rows that the walk reads, in bytes per report.
        self.row_offset: int = lib.poplar_row_offset(native, walk.level + 1 - max(walk.steps, 1))
        self.row_size: int = lib.poplar_row_offset(native, walk.level + 1) - self.row_offset
        self.payload_size = scheme.payload_size if opening else 0
        element = lib.POPLAR_FIELD255 if leaf else lib.POPLAR_FIELD64
        self._sketched = element if task is Mode.SKETCH else 0
        self._size_in = None if walk.origin_width is None else nodes_size(walk.origin_width)
        self._size_out = nodes_size(walk.width)
        self._kernel, self._live = kernel, np.empty(0, np.bool_)
        # The struct holds bare pointers, so `_shared` and `_block` keep their buffers alive.
        self._shared = {
            "task": task,
            "agg_id": kernel.agg_id,
            "verify_key": kernel.verify_key,
            "level": walk.level,
            "width": walk.width,
            "prefixes": walk.prefixes,
            "steps": walk.steps,
            "plan": ptr(walk.plan, "uint32_t"),
            "unsketched": unsketched,
            "width_in": walk.origin_width or 0,
            "scratch": _room(scratch, scratch_size(walk.width), "scratch"),
            "sum": _room(total, walk.width * (self.payload_size if opening else element), "sum"),
        }
        self._struct = ffi.new("poplar_level_job *", self._shared)

    def enter(
        self,
        live: Flags,
        heads: U8,
        rows: U8,
        nodes_in: Nodes | None = None,
        nodes_out: Nodes | None = None,
        payloads: U8 | None = None,
    ) -> None:
        """Turns to a block, whose capacity is the length of `live`."""
        job, capacity = self._struct, len(live)
        self._block = (
            ptr(live),
            _room(heads, capacity * lib.POPLAR_HEAD_SIZE, "heads"),
            _room(rows, capacity * self.row_size, "rows"),
            _room(payloads, capacity * self.payload_size, "payloads"),
            _NO_NODES if self._size_in is None else _nodes(nodes_in, self._size_in, capacity),
            _NO_NODES if nodes_out is None else _nodes(nodes_out, self._size_out, capacity),
        )
        job.live, job.heads, job.rows, job.payloads, source, target = self._block
        (job.nodes_in, job.stride_in), (job.nodes_out, job.stride_out) = source, target
        job.capacity, self._live = capacity, live

    def run(self, start: int, count: int, first: U8, correlations: U8) -> int:
        """Evaluates `count` reports of the block from `start`, and returns how many were live."""
        job, capacity = self._struct, len(self._live)
        if (start | count | capacity) % UNIT or not 0 <= start <= start + count <= capacity:
            raise InputError("the kernel takes whole units of a block's reports")
        live = int(np.count_nonzero(self._live[start : start + count]))
        job.start, job.count = start, count
        job.first = _room(first, 3 * live * self._sketched, "first round")
        job.correlations = _room(correlations, 2 * live * self._sketched, "correlations")
        lib.poplar_level(self._kernel.native.pointer, job)
        return live


_NO_NODES = ffi.NULL, 0


def _nodes(nodes: Nodes | None, size: int, capacity: int) -> tuple[object, int]:
    if nodes is None or nodes.stride < size:
        raise InputError("the kernel's nodes buffer is too small")
    return _room(nodes.memory, capacity * nodes.stride, "nodes"), nodes.stride
