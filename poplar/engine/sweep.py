"""A batch's reports in blocks, and the kernel's passes over them, spread over threads."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import numpy as np

from poplar.crypto.aggparam import AggParam, width
from poplar.crypto.core import U8, Flags
from poplar.crypto.kernel import (
    UNIT,
    Evaluator,
    Kernel,
    Mode,
    Sketching,
    Walk,
    capacity_for,
    scratch_size,
    worth_keeping,
)
from poplar.crypto.scheme import node_spacing
from poplar.engine.blocks import Block, Buffer, NodeStore, ScratchFile
from poplar.errors import PoplarError

# Larger blocks spread Python's cost for a block and level, and smaller ones keep threads even.
BLOCK_REPORTS = 4096
_BLOCK_BYTES = 64 * 2**20
# Work per call into C, in AES blocks or so: a cancelled run stops within a fraction of a second
# even on the portable back end.
_CALL_WORK = 4_000_000
_LEAF_WORK = 100
# Nodes that lie in a file pass through two buffers of this size for each thread.
_PASSING_BYTES = 2**20


@dataclass
class _Buffers:
    """One thread's memory."""

    rows: Buffer = field(default_factory=Buffer)
    payloads: Buffer = field(default_factory=Buffer)
    scratch: Buffer = field(default_factory=Buffer)
    nodes_in: Buffer = field(default_factory=Buffer)
    nodes_out: Buffer = field(default_factory=Buffer)


@dataclass(repr=False)
class _Pass:
    mode: Mode
    walk: Walk
    sketching: Sketching
    chosen: Flags
    first: U8
    correlations: U8
    target: NodeStore | None
    call_size: int  # in reports


class Sweeper:
    """Holds the reports, and some nodes on the way to the last inner level that was sketched."""

    def __init__(
        self, kernel: Kernel, threads: int, memory: int | None, directory: Path | None
    ) -> None:
        self._kernel, self._memory, self._directory = kernel, memory, directory
        self._stored_size = kernel.scheme.stored_size
        fitting = _BLOCK_BYTES // self._stored_size
        self.block_size = min(BLOCK_REPORTS, 1 << max(fitting, UNIT).bit_length() - 1)
        self.reports = 0
        self.swept = 0
        self.cancelled = Event()
        self._blocks: list[Block] = []
        self._capacity = 0
        self._packed = Buffer()
        self._rows = ScratchFile(directory)
        self._nodes: NodeStore | None = None
        self._origin: AggParam | None = None  # the prefixes of `_nodes`
        self._sketched_level = -1
        self._scratch_size = 0
        self._buffers = [_Buffers() for _ in range(threads)]
        self._pool = ThreadPoolExecutor(threads, "poplar-kernel")

    def append(self, nonces: U8, public: U8, inputs: U8) -> None:
        """Stores at most `block_size` reports as one block."""
        size, capacity = self._stored_size, capacity_for(len(nonces))
        stored = self._packed.take(capacity * size)
        heads = self._kernel.pack(nonces, public, inputs, stored)
        self._rows.write(self._capacity * size, stored)
        self._blocks.append(Block(self.reports, len(nonces), self._capacity, heads))
        self.reports += len(nonces)
        self._capacity += capacity

    def seal(self) -> None:
        """Frees what only `append` needs."""
        self._packed = Buffer()

    def sweep(
        self, mode: Mode, param: AggParam, chosen: Flags, challenge: U8 | None = None
    ) -> tuple[U8, U8, U8]:
        """The chosen reports' sum; and for a sketch, their first rounds and their correlations."""
        scheme, codec = self._kernel.scheme, self._kernel.scheme.codec(param)
        walk = Walk(param, self._origin)
        leaf, sketch = param.level == scheme.bits - 1, mode is Mode.SKETCH
        keep = worth_keeping(param, self._sketched_level) if sketch and not leaf else None
        sketching = Sketching(
            param.level - self._sketched_level - 1 if sketch else 0, challenge, keep
        )
        sketched = int(np.count_nonzero(chosen)) * codec.size if sketch else 0
        size = scheme.payload_size if mode is Mode.OPEN else codec.size
        work = 1 + 2 * len(walk.plan) + walk.width * (leaf * _LEAF_WORK + size // 2)
        self._scratch_size = max(self._scratch_size, scratch_size(walk.width))
        run = _Pass(
            mode,
            walk,
            sketching,
            chosen=chosen,
            first=np.empty(sketching.opened * sketched, np.uint8),
            correlations=np.empty(2 * sketched, np.uint8),
            target=None if keep is None else self._store_for(width(keep)),
            call_size=capacity_for(_CALL_WORK // work + 1),
        )
        queue = deque(self._assignments(run))
        totals = np.zeros((len(self._buffers), walk.width * size), np.uint8)
        self.swept = 0
        others = [
            self._pool.submit(self._drain, run, queue, self._buffers[i], totals[i])
            for i in range(1, min(len(self._buffers), len(queue)))
        ]
        try:
            self._drain(run, queue, self._buffers[0], totals[0])
            for other in others:
                other.result()
        except BaseException:
            self.cancelled.set()
            wait(others)
            raise

        if run.target is not None:
            if self._nodes is not None and self._nodes is not run.target:
                self._nodes.close()
            self._nodes, self._origin = run.target, keep
        if sketch:
            self._sketched_level = param.level
        total: U8 = totals[0]
        for part in totals[1:]:
            total = total ^ part if mode is Mode.OPEN else codec.add(total, part)
        return total, run.first, run.correlations

    def _store_for(self, nodes: int) -> NodeStore:
        budget = self._memory
        if budget is not None:
            # While nodes move to a new store, each thread holds one block's nodes twice.
            moving = min(self.block_size, self._capacity) * node_spacing(nodes)
            reserved = len(self._buffers) * (self._scratch_size + 2 * _PASSING_BYTES + moving)
            budget = max(0, budget - reserved - self.reports * self._kernel.scheme.state_size(0))
        if self._nodes is not None and self._nodes.suits(nodes, budget):
            return self._nodes
        return NodeStore(self._blocks, nodes, budget, self._directory)

    def _assignments(self, run: _Pass) -> Iterator[tuple[Block, int]]:
        """The blocks with work to do, each with the number of chosen reports before it."""
        busy, before = [], 0
        for block in self._blocks:
            if count := int(np.count_nonzero(run.chosen[block.start : block.start + block.count])):
                busy.append((block, before))
                before += count
        # Blocks that move from memory to a file are the last ones. They go first, so that the old
        # and the new nodes together stay within the budget.
        leaving = run.target and self._nodes and run.target.resident < self._nodes.resident
        return reversed(busy) if leaving else iter(busy)

    def _drain(
        self, run: _Pass, queue: deque[tuple[Block, int]], buffers: _Buffers, total: U8
    ) -> None:
        scratch = buffers.scratch.take(self._scratch_size)
        evaluator = Evaluator(self._kernel, run.mode, run.walk, run.sketching, scratch, total)
        while True:
            try:
                block, before = queue.popleft()
            except IndexError:
                return
            self._enter(run, block, buffers, evaluator)
            self._evaluate(run, block, before, buffers, evaluator)

    def _enter(self, run: _Pass, block: Block, buffers: _Buffers, evaluator: Evaluator) -> None:
        """Reads what the pass needs of a block's rows and payloads."""
        capacity, place = block.capacity, block.padded_start * self._stored_size
        live = run.chosen[block.start : block.start + block.count]
        if block.count < capacity:
            live = np.append(live, np.zeros(capacity - block.count, np.bool_))
        rows = buffers.rows.take(capacity * evaluator.row_size)
        self._rows.read(place + capacity * evaluator.row_offset, rows)
        payloads = None
        if evaluator.payload_size:
            payloads = buffers.payloads.take(capacity * evaluator.payload_size)
            self._rows.read(place + capacity * self._stored_size - len(payloads), payloads)
        evaluator.enter(live, block.heads, rows, payloads)

    def _evaluate(
        self, run: _Pass, block: Block, before: int, buffers: _Buffers, evaluator: Evaluator
    ) -> None:
        source, target, call_size = self._nodes, run.target, run.call_size
        for store in (source, target):
            if store is not None and store.in_file(block):
                call_size = min(call_size, max(_PASSING_BYTES // store.spacing // UNIT, 1) * UNIT)

        for start in range(0, block.capacity, call_size):
            if self.cancelled.is_set():
                raise PoplarError("the run was cancelled")
            count = min(call_size, block.capacity - start)
            nodes_in = nodes_out = None
            if source is not None:
                nodes_in = nodes_out = source.load(block, start, count, buffers.nodes_in)
            if target is not None and target is not source:
                nodes_out = target.room(block, start, count, buffers.nodes_out)
            first = run.first[before * evaluator.first_size :]
            correlations = run.correlations[before * evaluator.correlation_size :]
            before += evaluator.run(start, count, first, correlations, nodes_in, nodes_out)
            if target is not None and nodes_out is not None:
                target.save(block, start, nodes_out)
            self.swept += count

        if source is not None and target not in (None, source):
            source.release(block)

    def close(self) -> None:
        self.cancelled.set()
        self._pool.shutdown()
        self._rows.close()
        if self._nodes is not None:
            self._nodes.close()
        self._blocks, self._buffers, self._packed = [], [], Buffer()
