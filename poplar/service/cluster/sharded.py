"""One batch over many workers, each of which holds a run of its reports.

First and second rounds are the workers' own, joined in order, and shares are their sums. So the
bytes are those of a LocalBatch, however the reports are divided and however often they move.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import ray
from numpy.typing import NDArray
from ray.exceptions import RayError, RayTaskError

from poplar.crypto.aggparam import AggParam, ancestors, require_order
from poplar.crypto.scheme import Kind
from poplar.errors import PoplarError, ProtocolError
from poplar.service.cluster.actor import VERSION, LostError, Setup, Worker
from poplar.service.cluster.child import ClusterError
from poplar.service.source import ReportSource

_FEWEST_REPORTS = 1000  # for each worker, by default: with fewer, a call costs more than its work
_PIECE = 8 << 20  # bytes of reports in a call
_PIECES_IN_FLIGHT = 16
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
    """A worker, and reports `start` to `stop - 1`. `live` numbers them among the live reports."""

    actor: Any
    start: int
    stop: int
    live: range = range(0)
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


# A method of the workers, and what gives each worker's argument.
_Call: TypeAlias = tuple[str, Callable[[_Shard], object]]


class ShardedBatch:
    """The calls of a Batch. Input is checked here, so that a refusal reaches no worker."""

    def __init__(
        self,
        setup: Setup,
        source: ReportSource,
        workers: int | None,
        report: Callable[[float], None],
    ) -> None:
        self._setup, self._source, self._report = setup, source, report
        self._most = min(workers or max(len(source) // _FEWEST_REPORTS, 1), len(source))
        self._live = np.ones(len(source), np.bool_)
        self._shards: list[_Shard] = []
        self._last: AggParam | None = None
        self._origin: AggParam | None = None
        # The calls of the level in hand, for a rebuilt worker to go through again.
        self._calls: list[_Call] = []
        self._loop = asyncio.new_event_loop()
        self._in_flight = asyncio.Semaphore(_PIECES_IN_FLIGHT)

    def exclude(self, positions: NDArray[np.intp]) -> None:
        if self._last is not None or self._shards:
            raise ProtocolError("reports can be excluded only before the first level")
        self._live[positions] = False

    def sketch(self, param: AggParam) -> bytes:
        self._setup.scheme.codec(param)
        if self._last is not None and param.level <= self._last.level:
            raise ProtocolError(f"level {param.level} cannot follow level {self._last.level}")
        self._require_next(param)
        self._last = param
        if param.level < self._setup.scheme.bits - 1:
            self._origin = param
        return b"".join(self._each("sketch", lambda _: param))

    def check(self, peer_first: bytes) -> bytes:
        if len(self._calls) != 1:
            raise ProtocolError("check() comes once on each level, after sketch()")
        return b"".join(self._each("check", self._split(peer_first, 3, "first")))

    def finish(self, peer_second: bytes) -> tuple[bytes, NDArray[np.intp]]:
        """The aggregate share, and the reports that were dropped."""
        if len(self._calls) != 2 or self._last is None:
            raise ProtocolError("finish() comes once on each level, after check()")
        shares, failed = zip(
            *self._each("finish", self._split(peer_second, 1, "second")), strict=True
        )
        self._calls = []
        dropped = np.concatenate([s.start + f for s, f in zip(self._shards, failed, strict=True)])
        if len(dropped):
            self._live[dropped] = False
            self._count_live()
        return bytes(reduce(self._setup.scheme.codec(self._last).add, shares)), dropped

    def open(self, leaves: Sequence[bytes]) -> bytes:
        scheme = self._setup.scheme
        if scheme.kind is not Kind.PAYLOAD:
            raise ProtocolError("these reports carry no payload")
        self._require_next(AggParam(scheme.bits - 1, leaves))
        shares = self._each("open", lambda _: leaves)
        self._calls = []
        return bytes(reduce(np.bitwise_xor, shares))

    def _require_next(self, param: AggParam) -> None:
        if self._calls and self._last is not None:
            raise ProtocolError(f"level {self._last.level} is not finished")
        require_order(param)
        ancestors(param, self._origin)

    def _split(self, message: bytes, elements: int, name: str) -> Callable[[_Shard], object]:
        assert self._last is not None
        codec, alive = self._setup.scheme.codec(self._last), self._shards[-1].live.stop
        checked = codec.check(message, elements * alive, f"the peer's {name} round")
        array, size = np.frombuffer(checked, np.uint8), elements * codec.size
        return lambda shard: array[shard.live.start * size : shard.live.stop * size]

    def _count_live(self) -> None:
        before = 0
        for shard in self._shards:
            alive = int(np.count_nonzero(self._live[shard.start : shard.stop]))
            shard.live, before = range(before, before + alive), before + alive

    def _each(self, method: str, argument: Callable[[_Shard], object]) -> list[Any]:
        """Every worker's answer, in order."""
        self._calls.append((method, argument))
        try:
            return self._loop.run_until_complete(self._gather())
        except RayError as error:
            raise failure(error) from None

    async def _gather(self) -> list[Any]:
        while True:
            if not self._shards:
                self._spread()
            for shard in self._shards:
                shard.fraction, shard.asked = 0.0, time.monotonic()
            work = asyncio.gather(*map(self._drive, self._shards))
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
        self._count_live()
        log.info("dividing %d reports among Ray workers: %d", reports, count)

    async def _drive(self, shard: _Shard) -> Any:
        for _ in range(1 + _REBUILDS):
            calls = self._calls[-1:] if shard.loaded else self._calls
            try:
                if not shard.loaded:
                    await self._load(shard)
                for method, argument in calls:
                    answer = await shard.call(method, argument(shard))
                return answer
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
        await shard.call("begin", VERSION, self._setup)
        step = max(_PIECE // self._source.report_size, 1)
        for start in range(shard.start, shard.stop, step):
            async with self._in_flight:
                stop = min(start + step, shard.stop)
                await shard.call("add", *await asyncio.to_thread(self._source.read, start, stop))
        await shard.call("exclude", np.flatnonzero(~self._live[shard.start : shard.stop]))
        shard.loaded = True
