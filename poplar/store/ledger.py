"""Which reports belong to which batch, as a store holds it in memory.

Rule 2: reports are numbered as they arrive, each ID once. A batch takes up a range of numbers that
starts where the last one ended, so no report can join two. With windows it takes up a span of
windows instead, and a report of those is refused from then on, so that their IDs can be forgotten.
"""

import threading
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from poplar.store.batches import Account, BatchRecord, State
from poplar.store.calendar import Calendar
from poplar.task.windows import LAST_WINDOW

Numbers: TypeAlias = NDArray[np.int64]  # of reports


class Ledger:
    """Attributes are replaced and never changed, and only under `lock`. Methods take that lock."""

    def __init__(self, windowed: bool) -> None:
        self.lock = threading.RLock()
        self.windowed = windowed
        self.count = 0
        # How many of the leader's reports the helper has taken, as this side knows it.
        self.forwarded = 0
        self.batches: dict[int, BatchRecord] = {}
        self.calendar = Calendar()
        # On the leader: the reports that the helper refused, and that no closed batch has taken up.
        self.dropped: Numbers = np.empty(0, np.int64)
        self.forgotten = Account()  # of the batches whose records are gone
        self.account = Account()
        # Reports that no batch has taken up, and how many of them the helper has refused.
        self.pending = self.pending_dropped = 0
        self._in_batches: tuple[object, Account] = (None, self.account)

    def balance(self) -> None:
        """Bring the account and `pending` up to date."""
        if self._in_batches[0] is not self.batches:
            self._in_batches = self.batches, self.forgotten.with_batches(self.batches.values())
        closed, batch = self._in_batches[1], self.current
        closing = batch if batch and batch.state == State.CLOSING else None
        theirs = np.isin(self.dropped, self.taken(closing)) if closing and len(self.dropped) else ()
        self.pending = self.count - closed.acknowledged - (closing.taken if closing else 0)
        self.pending_dropped = len(self.dropped) - int(np.sum(theirs))
        self.account = closed.with_the_rest(self.count, len(self.dropped))

    @property
    def current(self) -> BatchRecord | None:
        """The newest batch. All others have ended."""
        return next(reversed(self.batches.values()), None)

    @property
    def last_closed(self) -> BatchRecord | None:
        return next((batch for batch in reversed(self.batches.values()) if batch.closed), None)

    @property
    def first_pending(self) -> int:
        """Without windows: the number of the first report that no batch has taken up."""
        batch = self.current
        return 0 if not batch else batch.start if batch.state == State.REFUSED else batch.stop

    @property
    def first_open(self) -> int:
        """With windows: the first that no batch has taken up."""
        batch = self.current
        if batch and batch.state == State.REFUSED:
            batch = self.last_closed
        return batch.windows[1] if batch and batch.windows else 0

    @property
    def forwardable(self) -> int:
        """Where forwarding stops for now. Protocol 1 lets nothing past a batch that is closing."""
        # `count` is read first: once it has passed a batch's end, that batch is visible.
        count, batch = self.count, self.current
        waits = batch and batch.state == State.CLOSING and not self.windowed
        return batch.stop if batch and waits else count

    def in_windows(self, first: int, until: int) -> tuple[Numbers, Numbers]:
        """The reports of these windows that are still held, and the window of each."""
        with self.lock:
            return self.calendar.between(first, until)

    def leading_run(self, start: int, stop: int) -> tuple[int, bool]:
        """How many reports from `start` on are alike in being spent or not, and whether they are.

        Only with windows can a batch be aborted and forgotten before its reports are forwarded.
        """
        if not (self.windowed and start < stop):
            return stop - start, False
        with self.lock:
            held = np.isin(np.arange(start, stop), self.calendar.numbered(start, stop))
        return int(np.argmax(np.append(held != held[0], True))), not held[0]

    def taken(self, batch: BatchRecord) -> Numbers:
        """The reports that a batch which has not ended takes up, dropped ones too."""
        if batch.windows:
            return self.in_windows(0, batch.windows[1])[0]
        return np.arange(batch.start, batch.stop)

    def usable(self, numbers: Numbers) -> Numbers:
        """Those of these reports, in their order, that the helper has not refused.

        No closed batch may have them.
        """
        return np.setdiff1d(numbers, self.dropped, assume_unique=True)

    def live(self, newest: BatchRecord | None) -> Numbers:
        """The reports whose shares are still needed, if that is the newest batch."""
        if self.windowed:
            return self.in_windows(0, LAST_WINDOW + 1)[0]
        spent = newest is not None and newest.ended and newest.closed
        return np.arange(0 if not newest else newest.stop if spent else newest.start, self.count)
