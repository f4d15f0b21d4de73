"""A batch's reports in blocks, and the kernel's passes over them, spread over threads."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8, Flags
from poplar.crypto.kernel import UNIT, Evaluator, Kernel, Mode, Walk, capacity_for, scratch_size
from poplar.crypto.shares import Codec
from poplar.engine.blocks import Block, Buffer, NodeStore, ScratchFile
from poplar.errors import PoplarError

# Larger blocks spread Python's cost for a block and level, and smaller ones keep threads even.
BLOCK_REPORTS = 4096
_BLOCK_BYTES = 64 * 2**20
# Work per call into C, in AES blocks or so: a cancelled run stops within a fraction of a second
# even on the portable back end.
_CALL_WORK = 4_000_000
_LEAF_WORK = 100


@dataclass
class _Worker:
    rows: Buffer = field(default_factory=Buffer)
    payloads: Buffer = field(default_factory=Buffer)
    scratch: Buffer = field(default_factory=Buffer)
    nodes_in: Buffer = field(default_factory=Buffer)
    nodes_out: Buffer = field(default_factory=Buffer)


@dataclass(repr=False)
class _Pass:
    task: Mode
    walk: Walk
    unsketched: int
    codec: Codec
    chosen: Flags
    first: U8
    correlations: U8
    target: NodeStore | None
    call_size: int


class Sweeper:
    """Holds the reports, and the nodes of the last inner level that was sketched."""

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
        self._slots = 0
        self._packed = Buffer()
        self._rows = ScratchFile(directory)
        self._nodes: NodeStore | None = None
        self._origin: AggParam | None = None
        self._workers = [_Worker() for _ in range(threads)]
        self._pool = ThreadPoolExecutor(threads, "poplar-kernel")

    def append(self, nonces: U8, public: U8, inputs: U8) -> None:
        """Stores at most `block_size` reports as one block."""
        size, capacity = self._stored_size, capacity_for(len(nonces))
        stored = self._packed.take(capacity * size)
        heads = self._kernel.pack(nonces, public, inputs, stored)
        self._rows.write(self._slots * size, stored)
        self._blocks.append(Block(self.reports, len(nonces), self._slots, heads))
        self.reports += len(nonces)
        self._slots += capacity

    def seal(self) -> None:
        """Frees what only `append` needs."""
        self._packed = Buffer()

    def walk_to(self, param: AggParam) -> Walk:
        return Walk(param, self._origin)

    def sweep(self, task: Mode, param: AggParam, walk: Walk, chosen: Flags) -> tuple[U8, U8, U8]:
        """The chosen reports' sum; and for a sketch, their first rounds and shares of (A, B)."""
        scheme, codec = self._kernel.scheme, self._kernel.scheme.codec(param)
        leaf = param.level == scheme.bits - 1
        sketched = int(np.count_nonzero(chosen)) * codec.size if task is Mode.SKETCH else 0
        size = scheme.payload_size if task is Mode.OPEN else codec.size
        work = 1 + len(walk.plan) + walk.width * (leaf * _LEAF_WORK + size // 2)
        run = _Pass(
            task,
            walk,
            unsketched=max(walk.steps - 1, 0),
            codec=codec,
            chosen=chosen,
            first=np.empty(3 * sketched, np.uint8),
            correlations=np.empty(2 * sketched, np.uint8),
            target=self._store_for(walk.width) if task is Mode.SKETCH and not leaf else None,
            call_size=capacity_for(_CALL_WORK // work + 1),
        )
        queue = deque(self._assignments(run))
        totals = np.zeros((len(self._workers), walk.width * size), np.uint8)
        self.swept = 0
        others = [
            self._pool.submit(self._drain, run, queue, self._workers[i], totals[i])
            for i in range(1, min(len(self._workers), len(queue)))
        ]
        try:
            self._drain(run, queue, self._workers[0], totals[0])
            for other in others:
                other.result()
        except BaseException:
            self.cancelled.set()
            wait(others)
            raise

        if run.target is not None:
            if self._nodes is not None and self._nodes is not run.target:
                self._nodes.close()
            self._nodes, self._origin = run.target, param
        total: U8 = totals[0]
        for part in totals[1:]:
            total = total ^ part if task is Mode.OPEN else codec.add(total, part)
        return total, run.first, run.correlations

    def _store_for(self, width: int) -> NodeStore:
        if self._nodes is not None and self._nodes.suits(width):
            return self._nodes
        budget = self._memory
        if budget is not None:
            budget -= self.reports * self._kernel.scheme.state_size(0)
        return NodeStore(self._blocks, width, budget, self._directory)

    def _assignments(self, run: _Pass) -> Iterator[tuple[Block, int]]:
        """The blocks with work to do, each with the number of chosen reports before it."""
        busy, before = [], 0
        for block in self._blocks:
            if count := int(np.count_nonzero(run.chosen[block.start : block.start + block.count])):
                busy.append((block, before))
                before += count
        # When nodes grow, the last blocks are the ones that leave memory. They go first, so that
        # the old and the new nodes together stay within the budget.
        growing = run.target and self._nodes and run.target.stride > self._nodes.stride
        return reversed(busy) if growing else iter(busy)

    def _drain(
        self, run: _Pass, queue: deque[tuple[Block, int]], worker: _Worker, total: U8
    ) -> None:
        scratch = worker.scratch.take(scratch_size(run.walk.width))
        job = Evaluator(self._kernel, run.task, run.walk, run.unsketched, scratch, total)
        while True:
            try:
                block, before = queue.popleft()
            except IndexError:
                return
            self._evaluate(run, block, before, worker, job)

    def _evaluate(
        self, run: _Pass, block: Block, before: int, worker: _Worker, job: Evaluator
    ) -> None:
        capacity, source, target = block.capacity, self._nodes, run.target
        place = block.slot * self._stored_size
        live = run.chosen[block.start : block.start + block.count]
        if block.count < capacity:
            live = np.append(live, np.zeros(capacity - block.count, np.bool_))
        rows = worker.rows.take(capacity * job.row_size)
        self._rows.read(place + capacity * job.row_offset, rows)
        payloads = None
        if job.payload_size:
            payloads = worker.payloads.take(capacity * job.payload_size)
            self._rows.read(place + capacity * self._stored_size - len(payloads), payloads)
        nodes_in = nodes_out = None if source is None else source.load(block, worker.nodes_in)
        if target is not source:
            nodes_out = None if target is None else target.blank(block, worker.nodes_out)
        job.enter(live, block.heads, rows, nodes_in, nodes_out, payloads)

        for start in range(0, capacity, run.call_size):
            if self.cancelled.is_set():
                raise PoplarError("the run was cancelled")
            count, at = min(run.call_size, capacity - start), before * run.codec.size
            before += job.run(start, count, run.first[3 * at :], run.correlations[2 * at :])
            self.swept += count

        if target is not None and nodes_out is not None:
            target.save(block, nodes_out)
            if source is not None and source is not target:
                source.release(block)

    def close(self) -> None:
        self.cancelled.set()
        self._pool.shutdown()
        self._rows.close()
        if self._nodes is not None:
            self._nodes.close()
        self._blocks, self._workers, self._packed = [], [], Buffer()
