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


class Task(IntEnum):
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


@dataclass(repr=False, slots=True)
class Job:
    """One pass over one block. The fields are those of poplar_level_job."""

    task: Task
    walk: Walk
    unsketched: int
    live: Flags
    heads: U8
    rows: U8
    scratch: U8
    total: U8
    nodes_in: Nodes | None = None
    nodes_out: Nodes | None = None
    payloads: U8 | None = None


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
        self._verify_key = ptr(core.exact(verify_key, VERIFY_KEY_SIZE, "verify_key"))
        self._native = scheme.native(ctx)

    def row_span(self, walk: Walk) -> tuple[int, int]:
        """The offset and size of the rows that a walk reads, in bytes per report."""
        first = walk.level + 1 - max(walk.steps, 1)
        start = lib.poplar_row_offset(self._native.pointer, first)
        return start, lib.poplar_row_offset(self._native.pointer, walk.level + 1) - start

    def pack(self, nonces: U8, public: U8, inputs: U8, stored: U8) -> U8:
        """Writes a block's rows and then its payloads into `stored`, and returns its heads."""
        scheme, count = self.scheme, core.integer(len(nonces), 1, 2**32, "a block's size")
        capacity = capacity_for(count)
        heads = aligned(capacity * lib.POPLAR_HEAD_SIZE)
        lib.poplar_pack(
            self._native.pointer,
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

    def run(
        self, job: Job, start: int, count: int, first: U8 | None, correlations: U8 | None
    ) -> int:
        """Evaluates `count` reports of the block from `start`, and returns how many were live."""
        scheme, walk, capacity = self.scheme, job.walk, len(job.live)
        leaf, opening = walk.level == scheme.bits - 1, job.task is Task.OPEN
        if (start | count | capacity) % UNIT or not 0 <= start <= start + count <= capacity:
            raise InputError("the kernel takes whole units of a block's reports")
        if not leaf and (opening or walk.level >= scheme.bits or scheme.kind is Kind.HISTOGRAM):
            raise InputError(f"the kernel cannot evaluate these reports on level {walk.level}")
        live = int(np.count_nonzero(job.live[start : start + count]))
        element = lib.POPLAR_FIELD255 if leaf else lib.POPLAR_FIELD64
        sketched = live * element if job.task is Task.SKETCH else 0

        # The struct holds bare pointers, so this dict keeps their buffers alive.
        fields = {
            "task": job.task,
            "agg_id": self.agg_id,
            "verify_key": self._verify_key,
            "level": walk.level,
            "width": walk.width,
            "prefixes": walk.prefixes,
            "steps": walk.steps,
            "plan": ptr(walk.plan, "uint32_t"),
            "unsketched": job.unsketched,
            "capacity": capacity,
            "start": start,
            "count": count,
            "live": ptr(job.live),
            "heads": _room(job.heads, capacity * lib.POPLAR_HEAD_SIZE, "heads"),
            "rows": _room(job.rows, capacity * self.row_span(walk)[1], "rows"),
            "payloads": _room(job.payloads, opening * capacity * scheme.payload_size, "payloads"),
            "scratch": _room(job.scratch, scratch_size(walk.width), "scratch"),
            "sum": _room(
                job.total, walk.width * (scheme.payload_size if opening else element), "sum"
            ),
            "first": _room(first, 3 * sketched, "first round"),
            "correlations": _room(correlations, 2 * sketched, "correlations"),
        }
        if walk.origin_width is not None:
            fields["width_in"] = walk.origin_width
            fields["nodes_in"], fields["stride_in"] = _nodes(
                job.nodes_in, walk.origin_width, capacity
            )
        if job.nodes_out is not None:
            fields["nodes_out"], fields["stride_out"] = _nodes(job.nodes_out, walk.width, capacity)
        lib.poplar_level(self._native.pointer, ffi.new("poplar_level_job *", fields))
        return live


def _nodes(nodes: Nodes | None, count: int, capacity: int) -> tuple[object, int]:
    if nodes is None or nodes.stride < nodes_size(count):
        raise InputError("the kernel's nodes buffer is too small")
    return _room(nodes.memory, capacity * nodes.stride, "nodes"), nodes.stride
