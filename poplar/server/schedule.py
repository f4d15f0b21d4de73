"""What the leader does by the clock: it begins each window's batch, and erases old results.

Both are for good, and its clock may be wrong, so it does neither until the helper's agrees.
"""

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

    async def keep(self) -> float | None:
        """Do what is due. Returns the seconds until more may be, or None if nothing ever is."""
        call, windows, now = self._service.call, self._task.windows, time.time()
        if self._task.windows is None and self._task.keep is None:
            return None
        due = await call(self._due, now)
        if due or self._expired(now):
            theirs = await self._link.send_until_answered(
                "GET", "v2/time", b"", 8, self._retries, _decode_time
            )
            now = time.time()
            await call(self._store.forget, self._expired(min(now, theirs)))
            if span := await call(self._due, min(now, theirs)):
                await call(self._begin, span)
                return 0
            if due and theirs < now:
                if now - theirs <= _SKEW:
                    return now - theirs
                raise UnavailableError(
                    f"a window waits to close, as the helper's clock is {now - theirs:,.0f} s "
                    "behind this server's"
                )
        if windows is None:
            return min(_LOOK, self._task.keep or _LOOK)
        return min(_LOOK, windows.closes(windows.first_open(now)) - now)

    def _due(self, now: float) -> Span | None:
        store, windows = self._store, self._task.windows
        if windows is None:
            return None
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

    def _expired(self, now: float) -> list[BatchRecord]:
        """The ended batches whose results have had their time, if any still has a result."""
        keep, windows = self._task.keep, self._task.windows

        def end(batch: BatchRecord) -> float:
            return batch.windows[1] * windows.every if windows and batch.windows else batch.began

        batches = self._store.batches.values()
        old = [batch for batch in batches if keep and batch.ended and end(batch) + keep <= now]
        return old if any(not batch.expired for batch in old) else []


def _decode_time(answer: bytes) -> float:
    if len(answer) != 8:
        raise DecodeError("the helper's time is malformed")
    return int.from_bytes(answer) / 1000
