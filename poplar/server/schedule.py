"""What the leader does by the clock: it begins each window's batch, and erases old results.

Both are for good, and its clock may be wrong, so it does neither until the helper's agrees.
"""

import asyncio
import math
import time

import numpy as np

from poplar.errors import DecodeError
from poplar.protocol.roles import Leader
from poplar.server.link import Link
from poplar.server.service import Service
from poplar.server.spans import Spans, tally
from poplar.server.waiting import Retries
from poplar.store.batches import BatchRecord, State
from poplar.task.links import UnavailableError
from poplar.task.windows import Span

_LOOK = 60.0  # the most seconds between looks at the clock, which may have been set meanwhile
_SKEW = 2.0  # seconds by which the helper's clock may be behind without a word


class Schedule:
    def __init__(self, service: Service[Leader], link: Link, retries: Retries) -> None:
        self._service, self._store, self._task = service, service.store, service.task
        self._link, self._retries = link, retries
        self.spans = Spans(self._task)

    async def helper_time(self, retries: Retries | None = None) -> float:
        return await self._link.send_until_answered(
            "GET", "v2/time", b"", 8, retries or self._retries, _decode_time
        )

    async def begin_due(self) -> float | None:
        """Begin any batch that is due. Returns the seconds until one may be, or None for never."""
        call, windows, now = self._service.call, self._task.windows, time.time()
        if windows is None:
            return None
        if await call(self._due, now):
            theirs = await self.helper_time()
            now = time.time()
            if span := await call(self._due, min(now, theirs)):
                await call(self._begin, span)
                return 0
            if now - theirs > _SKEW:
                raise UnavailableError(
                    f"a window waits to close, as the helper's clock is {now - theirs:,.0f} s "
                    "behind this server's"
                )
            if theirs < now:
                return now - theirs
        return min(_LOOK, windows.closes(windows.first_open(now)) - now)

    async def expire_results(self) -> None:
        """For ever, in a task with `keep`. A batch that is held up does not hold this up."""
        keep, retries = self._task.keep, Retries("erasing old results")
        assert keep
        while True:
            if any(not batch.expired for batch in self._old(time.time(), math.inf)):
                theirs = await self.helper_time(retries)
                await asyncio.to_thread(self._store.forget, self._old(time.time(), theirs))
            await asyncio.sleep(min(_LOOK, keep / 10))

    def _due(self, now: float) -> Span | None:
        store, windows = self._store, self._task.windows
        assert windows
        until = windows.first_open(now)
        closed = {window: n for window, n in store.calendar.counts.items() if window < until}
        if (span := self.spans.choose(closed)) is None or not len(store.dropped):
            return span
        numbers, of = store.in_windows(0, until)
        return self.spans.choose(tally(of[np.isin(numbers, store.dropped, invert=True)]))

    def _begin(self, span: Span) -> None:
        self._store.begin(span)
        batches = self._store.batches.values()
        if refused := [batch for batch in batches if batch.state == State.REFUSED]:
            self._store.forget(refused)

    def _old(self, ours: float, theirs: float) -> list[BatchRecord]:
        """The ended batches that have had their time by both clocks."""
        keep, windows = self._task.keep, self._task.windows
        assert keep

        def age(batch: BatchRecord) -> float:
            if windows and batch.windows:
                return min(ours, theirs) - batch.windows[1] * windows.every
            return min(ours - batch.began, theirs - (batch.helper_began or batch.began))

        return [
            batch for batch in self._store.batches.values() if batch.ended and age(batch) >= keep
        ]


def _decode_time(answer: bytes) -> float:
    if len(answer) != 8:
        raise DecodeError("the helper's time is malformed")
    return int.from_bytes(answer) / 1000
