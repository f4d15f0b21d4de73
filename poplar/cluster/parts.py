"""A batch's workers, each of which holds a run of its reports, and is rebuilt if it is lost.

An answer depends only on the reports and on the calls so far. So a new worker that repeats those
calls gives the same bytes, however the reports are divided.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError, RayTaskError

from poplar.cluster.actor import REFUSALS, VERSION, Call, LostError, Setup, Worker
from poplar.cluster.child import ClusterError, Joined
from poplar.errors import PoplarError
from poplar.store.records import DamageError
from poplar.store.source import ReportSource

_FEWEST_REPORTS = 1000  # for each worker, by default: with fewer, a call costs more than its work
_PIECE = 30 << 20  # bytes of reports in a request, at most, unless one report is larger
_PIECES_IN_FLIGHT = 12
_REBUILDS = 3  # of one worker within one call, after which the call fails
_TICK = 1.0  # seconds between looks at the workers during a call
_PATIENCE = 120.0  # seconds for a worker to be placed or restarted; Ray takes 20 to miss a machine

log = logging.getLogger("poplar")


def _capacity(threads: int) -> int:
    """How many workers the cluster's living machines have CPUs for."""
    machines = (each for each in ray.nodes() if each["Alive"])  # type: ignore[no-untyped-call]
    return sum(int(machine["Resources"].get("CPU", 0)) // threads for machine in machines)


def failure(error: RayError) -> PoplarError:
    """Never a ProtocolError, which would blame the other aggregator."""
    if isinstance(error, RayTaskError) and isinstance(cause := error.cause, PoplarError):
        damage = isinstance(cause, DamageError)
        return cause if damage else ClusterError(f"a Ray worker failed: {cause}")
    # Ray's own text describes the cluster, and errors travel to the other aggregator.
    log.error("%s", error)
    return ClusterError(
        f"a Ray worker failed with {type(error).__name__}: see this server's log, and check that "
        "every machine has Poplar installed"
    )


@dataclass(repr=False)
class _Part:
    """A worker, and reports `start` to `stop - 1`."""

    actor: Any
    start: int
    stop: int
    loaded: bool = False
    requests: int = 0

    async def run(self, *calls: Call) -> Any:
        self.requests += 1
        own = [[a(self.start, self.stop) if callable(a) else a for a in call] for call in calls]
        return await self.actor.run.remote(self.requests, own)


class Parts:
    def __init__(
        self, report: Callable[[float], None], setup: Setup, source: ReportSource, most: int | None
    ) -> None:
        self._setup, self._source, self._report = setup, source, report
        self._most = min(most or max(len(source) // _FEWEST_REPORTS, 1), len(source))
        self._parts: list[_Part] = []
        self._history: list[Call] = []
        self._loop = asyncio.new_event_loop()
        self._in_flight = asyncio.Semaphore(_PIECES_IN_FLIGHT)

    def ask(self, calls: list[Call], restart: Call | None) -> Joined:
        """Has every worker make the calls, of which only the last is answered or may be refused.

        From then on, a new worker makes the call `restart` in place of all before that last one.
        """
        try:
            answers = self._loop.run_until_complete(self._gather(calls))
        except RayError as error:
            raise failure(error) from None
        self._history += calls[:-1]
        if refusals := [answer for answer in answers if isinstance(answer, REFUSALS)]:
            # A call cannot be taken back, so the workers that accepted it are rebuilt.
            for part, answer in zip(self._parts, answers, strict=True):
                part.loaded = isinstance(answer, REFUSALS)
            raise refusals[0]
        self._history = [*([restart] if restart else self._history), calls[-1]]
        rounds, failures, shares = zip(*answers, strict=True)
        failed = [own + part.start for part, own in zip(self._parts, failures, strict=True)]
        return Joined(rounds, (np.concatenate(failed), shares))

    async def _gather(self, calls: list[Call]) -> list[Any]:
        while True:
            self._parts = self._parts or self._divide()
            work = asyncio.gather(*(self._drive(part, calls) for part in self._parts))
            watch = asyncio.create_task(self._watch())
            both: list[asyncio.Future[Any]] = [work, watch]
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
            if work.done():
                watch.cancel()
                return work.result()
            watch.result()
            log.warning("the Ray cluster has shrunk: dividing the batch again")
            work.cancel()
            await asyncio.gather(work, return_exceptions=True)
            while self._parts:
                ray.kill(self._parts.pop().actor)

    async def _watch(self) -> None:
        """Reports progress, until a worker waits for a place that the cluster no longer has."""
        while True:
            await asyncio.sleep(_TICK)
            questions = [part.actor.fraction.remote() for part in self._parts]
            answers = asyncio.gather(*questions, return_exceptions=True)
            deadline = time.monotonic() + _PATIENCE
            while not (await asyncio.wait([answers], timeout=_TICK))[0]:
                if _capacity(self._setup.threads) < len(self._parts):
                    return
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"a Ray worker has not answered for {_PATIENCE:.0f} s: other programs may "
                        "hold the cluster's CPUs"
                    )
            self._report(sum(a for a in answers.result() if isinstance(a, float)) / len(questions))

    def _divide(self) -> list[_Part]:
        threads, reports = self._setup.threads, len(self._source)
        count = min(self._most, _capacity(threads))
        if not count:
            raise ClusterError(
                "no machine of the Ray cluster has the CPUs for a worker with --threads "
                f"{threads}: start one, as Poplar does not ask an autoscaler to"
            )
        actors = ray.remote(Worker).options(
            num_cpus=threads,
            scheduling_strategy="SPREAD",
            max_restarts=-1,
            max_task_retries=-1,
            max_concurrency=2,  # a request, and a question about it
            enable_task_events=False,
        )
        log.info("dividing %d reports among Ray workers: %d", reports, count)
        bounds = pairwise(reports * i // count for i in range(count + 1))
        return [_Part(actors.remote(), start, stop) for start, stop in bounds]

    async def _drive(self, part: _Part, calls: list[Call]) -> Any:
        for _ in range(1 + _REBUILDS):
            try:
                if part.loaded:
                    return await part.run(*calls)
                await self._load(part)
                return await part.run(*self._history, *calls)
            except LostError:
                part.loaded = False
                last = part.stop - 1
                log.warning("rebuilding the lost Ray worker of reports %d to %d", part.start, last)
        raise ClusterError(
            "a Ray worker is lost again and again: if it runs out of memory, set --memory"
        )

    async def _load(self, part: _Part) -> None:
        part.requests += 1
        await part.actor.begin.remote(part.requests, VERSION, self._setup)
        step = max(_PIECE // self._source.report_size, 1)
        for start in range(part.start, part.stop, step):
            stop = min(start + step, part.stop)
            async with self._in_flight:
                await part.run(("add", self._source.fetch(start, stop)))
            self._source.uncache(start, stop)
        part.loaded = True
