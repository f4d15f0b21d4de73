"""The level kernel: one aggregator's evaluation of a block of reports on a list of prefixes."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from poplar.crypto import core
from poplar.crypto.aggparam import AggParam, ancestors_on, find_ancestors, width
from poplar.crypto.core import U8, Flags, ffi, lib, ptr, table
from poplar.crypto.scheme import (
    CHALLENGE_SEED_SIZE,
    NODES_PER_PARENT,
    NONCE_SIZE,
    VERIFY_KEY_SIZE,
    Kind,
    Scheme,
)
from poplar.errors import InputError

UNIT: int = lib.POPLAR_BLOCK_UNIT
_WIDEST_STRIDE = 8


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
    """The way to `param`'s nodes: from those of `origin`, or else from the root."""

    def __init__(self, param: AggParam, origin: AggParam | None) -> None:
        self.level, self.width, self.prefixes = param.level, width(param), ptr(param.array)
        self.origin_width = None if origin is None else width(origin)
        self.steps, self.plan = 0, np.empty(0, np.uint32)
        if origin == param:
            return
        found = np.full(self.width, -1) if origin is None else find_ancestors(param, origin)
        kept_bits = 0 if origin is None else origin.level + 1
        self.steps = self.level + 1 - (0 if (found < 0).any() else kept_bits)
        starts = ptr(np.where(found < 0, lib.POPLAR_FROM_ROOT, found).astype(np.uint32), "uint32_t")
        shared = ffi.new("uint32_t[]", self.width)
        arguments = (self.prefixes, self.width, self.level, kept_bits, starts, shared)
        self.plan = np.empty(lib.poplar_plan_var(*arguments, ffi.NULL), np.uint32)
        lib.poplar_plan_var(*arguments, ptr(self.plan, "uint32_t"))


def worth_keeping(param: AggParam, previous_level: int) -> AggParam:
    """The nodes on the way to `param` that the next level should start from.

    A wide stride has many candidates for each parent, and few of them survive. So these are the
    deepest nodes that take little more room than the parents, and the survivors are walked again.
    `previous_level` is the one that was counted last, or -1.
    """
    above = max(previous_level, param.level - _WIDEST_STRIDE)
    most = NODES_PER_PARENT * (1 if above < 0 else width(ancestors_on(param, above)))
    kept = param
    while width(kept) > most:
        kept = ancestors_on(kept, kept.level - 1)
    return kept


@dataclass(frozen=True, repr=False)
class Nodes:
    """The tree nodes of some reports, `spacing` bytes to a report."""

    memory: U8
    spacing: int


@dataclass(frozen=True, repr=False)
class Sketching:
    """What a sketch needs besides its walk."""

    unsketched: int  # the levels passed over since the last sketch, or since the root
    challenge: U8 | None = None  # the common challenge, or None for the draft's sketch
    keep: AggParam | None = None  # the nodes on the way that are written out

    @property
    def opened(self) -> int:
        """The elements in one report's first round."""
        return 3 if self.challenge is None else 1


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
        scheme, count = self.scheme, core.integer(len(nonces), 1, 2**29, "a block's size")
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

    def challenge(self, param: AggParam, seed: bytes) -> U8:
        """The common challenge: one vector r for all reports on this level."""
        seed = core.exact(seed, CHALLENGE_SEED_SIZE, "the challenge's seed")
        out = aligned(lib.poplar_challenge_size(width(param)))
        lib.poplar_challenge(
            self.native.pointer, self.verify_key, seed, param.level, width(param), ptr(out)
        )
        return out


class Evaluator:
    """One thread's poplar_level_args, for block after block.

    Each call into C leaves the caches cold, so all that the blocks share is worked out once.
    """

    def __init__(
        self, kernel: Kernel, mode: Mode, walk: Walk, sketching: Sketching, scratch: U8, total: U8
    ) -> None:
        scheme, native = kernel.scheme, kernel.native.pointer
        leaf, opening = walk.level == scheme.bits - 1, mode is Mode.OPEN
        if not leaf and (opening or walk.level >= scheme.bits or scheme.kind is Kind.HISTOGRAM):
            raise InputError(f"the kernel cannot evaluate these reports on level {walk.level}")
        # The rows that the walk reads, in bytes per report.
        self.row_offset: int = lib.poplar_row_offset(native, walk.level + 1 - max(walk.steps, 1))
        self.row_size: int = lib.poplar_row_offset(native, walk.level + 1) - self.row_offset
        self.payload_size = scheme.payload_size if opening else 0
        element = lib.POPLAR_FIELD255 if leaf else lib.POPLAR_FIELD64
        # The bytes that a live report adds to the first round, and to the correlations.
        self.first_size: int = sketching.opened * element if mode is Mode.SKETCH else 0
        self.correlation_size: int = 2 * element if mode is Mode.SKETCH else 0
        keep, challenge = sketching.keep, sketching.challenge
        challenge_size = 0 if challenge is None else lib.poplar_challenge_size(walk.width)
        self._size_in = None if walk.origin_width is None else nodes_size(walk.origin_width)
        self._size_out = None if keep is None else nodes_size(width(keep))
        self._kernel, self._live = kernel, np.empty(0, np.bool_)
        # The struct holds bare pointers, so `_shared` and `_block` keep their buffers alive.
        self._shared = {
            "mode": mode,
            "agg_id": kernel.agg_id,
            "verify_key": kernel.verify_key,
            "challenge": _room(challenge, challenge_size, "challenge"),
            "level": walk.level,
            "width": walk.width,
            "prefixes": walk.prefixes,
            "steps": walk.steps,
            "plan": ptr(walk.plan, "uint32_t"),
            "unsketched": sketching.unsketched,
            "width_in": walk.origin_width or 0,
            "keep_level": 0 if keep is None else keep.level,
            "scratch": _room(scratch, scratch_size(walk.width), "scratch"),
            "sum": _room(total, walk.width * (self.payload_size if opening else element), "sum"),
        }
        self._args = ffi.new("poplar_level_args *", self._shared)

    def enter(self, live: Flags, heads: U8, rows: U8, payloads: U8 | None = None) -> None:
        """Turns to a block, whose capacity is the length of `live`."""
        args, capacity = self._args, len(live)
        self._block = (
            ptr(live),
            _room(heads, capacity * lib.POPLAR_HEAD_SIZE, "heads"),
            _room(rows, capacity * self.row_size, "rows"),
            _room(payloads, capacity * self.payload_size, "payloads"),
        )
        args.live, args.heads, args.rows, args.payloads = self._block
        args.capacity, self._live = capacity, live

    def run(
        self,
        start: int,
        count: int,
        first: U8,
        correlations: U8,
        nodes_in: Nodes | None = None,
        nodes_out: Nodes | None = None,
    ) -> int:
        """Evaluates `count` reports of the block from `start`, and returns how many were live.

        The buffers given here begin with what belongs to report `start`.
        """
        args, capacity = self._args, len(self._live)
        if (start | count | capacity) % UNIT or not 0 <= start <= start + count <= capacity:
            raise InputError("the kernel takes whole units of a block's reports")
        live = int(np.count_nonzero(self._live[start : start + count]))
        args.start, args.count = start, count
        args.first = _room(first, live * self.first_size, "first round")
        args.correlations = _room(correlations, live * self.correlation_size, "correlations")
        args.nodes_in, args.spacing_in = _nodes(nodes_in, self._size_in, count)
        args.nodes_out, args.spacing_out = _nodes(nodes_out, self._size_out, count)
        lib.poplar_level(self._kernel.native.pointer, args)
        return live


def _nodes(nodes: Nodes | None, size: int | None, count: int) -> tuple[object, int]:
    if size is None:
        return ffi.NULL, 0
    if nodes is None or nodes.spacing < size:
        raise InputError("the kernel's nodes buffer is too small")
    return _room(nodes.memory, count * nodes.spacing, "nodes"), nodes.spacing
