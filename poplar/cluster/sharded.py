"""The kernel's passes over many workers, each of which holds a run of the batch's reports.

A pass depends only on the reports, the candidates and who is chosen. Nodes merely shorten the walk.
So a new worker needs only its reports to give the same bytes, however they are divided.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError, RayTaskError

from poplar.cluster.actor import VERSION, LostError, Setup, Swept, Worker
from poplar.cluster.child import ClusterError
from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import Flags
from poplar.crypto.kernel import Mode
from poplar.errors import PoplarError
from poplar.store.source import ReportSource

_FEWEST_REPORTS = 1000  # for each worker, by default: with fewer, a call costs more than its work
_PIECE = 40 << 20  # bytes of reports in a call, at most, unless one report is larger
_PIECES_IN_FLIGHT = 8
_REBUILDS = 3  # of one worker within one call, after which the call fails
_TICK = 1.0  # seconds between looks at the workers during a call
_PATIENCE = 120.0  # seconds for a worker to be placed or restarted; Ray takes 20 to miss a node

log = logging.getLogger("poplar")


def capacity(threads: int) -> int:
    """How many workers the cluster's living nodes have CPUs for."""
    nodes = (node for node in ray.nodes() if node["Alive"])  # type: ignore[no-untyped-call]
    return sum(int(node["Resources"].get("CPU", 0)) // threads for node in nodes)


def failure(error: RayError) -> ClusterError:
    """Never a ProtocolError, which would blame the other aggregator."""
    if isinstance(error, RayTaskError) and isinstance(error.cause, PoplarError):
        return ClusterError(f"a Ray worker failed: {error.cause}")
    # Ray's own text describes the cluster, and errors travel to the other aggregator.
    log.error("%s", error)
    return ClusterError(
        f"a Ray worker failed with {type(error).__name__}: see this server's log, and check that "
        "every node has Poplar installed"
    )


@dataclass(repr=False)
class _Shard:
    """A worker, and reports `start` to `stop - 1`."""

    actor: Any
    start: int
    stop: int
    loaded: bool = False
    calls: int = 0
    fraction: float = 0.0
    question: "asyncio.Future[float] | None" = None
    asked: float = field(default_factory=time.monotonic)

    async def call(self, method: str, *arguments: object) -> Any:
        self.calls += 1
        return await self.actor.call.remote(self.calls, method, *arguments)

    def silence(self) -> float:
        """Asks how far the worker is. Returns for how long the last question has been open."""
        if self.question is not None:
            if not self.question.done():
                return time.monotonic() - self.asked
            if self.question.exception() is None:
                self.fraction = self.question.result()
        self.question = asyncio.wrap_future(self.actor.fraction.remote().future())
        self.asked = time.monotonic()
        return 0.0


class Shards:
    """One batch's workers, which start at the first pass."""

    def __init__(
        self,
        setup: Setup,
        source: ReportSource,
        workers: int | None,
        report: Callable[[float], None],
    ) -> None:
        self._setup, self._source, self._report = setup, source, report
        self._most = min(workers or max(len(source) // _FEWEST_REPORTS, 1), len(source))
        self._shards: list[_Shard] = []
        self._loop = asyncio.new_event_loop()
        self._in_flight = asyncio.Semaphore(_PIECES_IN_FLIGHT)

    def sweep(self, task: Mode, param: AggParam, chosen: Flags) -> list[Swept]:
        """Every worker's answer, in order."""
        try:
            return self._loop.run_until_complete(self._gather(task, param, chosen))
        except RayError as error:
            raise failure(error) from None

    async def _gather(self, task: Mode, param: AggParam, chosen: Flags) -> list[Swept]:
        while True:
            if not self._shards:
                self._spread()
            for shard in self._shards:
                shard.fraction, shard.asked = 0.0, time.monotonic()
            work = asyncio.gather(*(self._drive(s, task, param, chosen) for s in self._shards))
            while True:
                await asyncio.wait([work], timeout=_TICK)
                if work.done():
                    return work.result()
                if not self._fits():
                    break
            log.warning("the Ray cluster has shrunk: dividing the batch again")
            work.cancel()
            await asyncio.gather(work, return_exceptions=True)
            for shard in self._shards:
                if shard.question is not None:
                    shard.question.cancel()
                ray.kill(shard.actor)
            self._shards = []

    def _fits(self) -> bool:
        """False if a worker waits for a place that the cluster no longer has."""
        silence = max(shard.silence() for shard in self._shards)
        self._report(sum(shard.fraction for shard in self._shards) / len(self._shards))
        if silence > _PATIENCE:
            raise ClusterError(
                f"a Ray worker has not answered for {_PATIENCE:.0f} s: other jobs may hold the "
                "cluster's CPUs"
            )
        return not (silence and capacity(self._setup.threads) < len(self._shards))

    def _spread(self) -> None:
        threads, reports = self._setup.threads, len(self._source)
        count = min(self._most, capacity(threads))
        if not count:
            raise ClusterError(
                f"no node of the Ray cluster has the CPUs for a worker with --threads {threads}"
            )
        actors = ray.remote(Worker).options(
            num_cpus=threads,
            scheduling_strategy="SPREAD",
            max_restarts=-1,
            max_task_retries=-1,
            max_concurrency=2,  # a call, and a question about it
            enable_task_events=False,
        )
        bounds = pairwise(reports * i // count for i in range(count + 1))
        self._shards = [_Shard(actors.remote(), start, stop) for start, stop in bounds]
        log.info("dividing %d reports among Ray workers: %d", reports, count)

    async def _drive(self, shard: _Shard, task: Mode, param: AggParam, chosen: Flags) -> Swept:
        bitmap = np.packbits(chosen[shard.start : shard.stop])
        for _ in range(1 + _REBUILDS):
            try:
                if not shard.loaded:
                    await self._load(shard)
                swept: Swept = await shard.call("sweep", task, param, bitmap)
                return swept
            except LostError:
                shard.loaded = False
                log.warning(
                    "rebuilding the lost Ray worker of reports %d to %d",
                    *(shard.start, shard.stop - 1),
                )
        raise ClusterError(
            "a Ray worker is lost again and again: if it runs out of memory, set --memory"
        )

    async def _load(self, shard: _Shard) -> None:
        chunk = await shard.call("begin", VERSION, self._setup)
        step = max(_PIECE // self._source.report_size, 1)
        step = step // chunk * chunk or step  # Whole chunks are stored without a copy.
        for start in range(shard.start, shard.stop, step):
            async with self._in_flight:
                stop = min(start + step, shard.stop)
                await shard.call("add", await asyncio.to_thread(self._source.read, start, stop))
        shard.loaded = True
