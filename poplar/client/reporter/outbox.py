"""A Reporter's rules: what is queued, when it becomes a report, and when it leaves the queue.

One durable change removes a value, counts it, and queues its report. Only then may the report be
sent, by any process and any number of times. Nothing is left from which to make it again.
"""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from poplar.client.keys import fetch_configs, read_key
from poplar.client.reporter.folder import Folder
from poplar.client.reporter.limit import Limit
from poplar.client.reporter.state import Sealed, Servers, State, Value, decode, encode
from poplar.client.reporter.values import measure
from poplar.client.sender import STALE, Sender
from poplar.errors import DecodeError, DroppedError, PoplarError
from poplar.queries.votes import Blank
from poplar.task import dap
from poplar.task.dap import ReportError
from poplar.task.windows import DAY

MOST_VALUES = 1000  # that wait on disk, and as many in memory
_VALUE_BYTES, _REPORT_BYTES = 4 << 20, 1 << 20  # of each kind in the queue
_LONGEST_WAIT = 30 * DAY  # for what no window's closing ends
_KEYS_FRESH, _KEYS_USABLE = 60, 7 * DAY  # The second holds while a server is away.
_RETIRED_REST = DAY  # The leader's operator may take it back.

_Change: TypeAlias = Callable[[State, list[str]], None]  # It lists why it dropped values.


class Outbox:
    """`muted` stops it at once, also while the stored consent cannot be changed."""

    def __init__(
        self, sender: Sender, folder: Folder, fill: bool, tell: Callable[[Exception], None]
    ) -> None:
        self.muted = False
        self._sender, self._folder, self._fill, self._tell = sender, folder, fill, tell
        self._task = task = sender.task
        self._limit = Limit(task)
        self._most_values = max(1, min(MOST_VALUES, _VALUE_BYTES // (task.query.max_bytes + 1)))
        self._most_reports = max(1, _REPORT_BYTES // task.report_size)
        self._report_life = self._value_life = _LONGEST_WAIT
        if windows := task.windows:
            self._report_life = windows.every + windows.grace
            self._value_life = max(_LONGEST_WAIT, 2 * windows.every) if fill else self._report_life
        # A window is filled as soon as the Reporter starts, or else from this share of it on.
        self._starting, self._phase = True, random.SystemRandom().random() / 2
        self._lock = threading.Lock()  # so that a stream of values cannot starve the sending

    def save(self, entries: Sequence[Value | bool]) -> None:
        """Store values and changes of consent, in their order."""

        def change(state: State, dropped: list[str]) -> None:
            for entry in entries:
                if isinstance(entry, bool):
                    state.consent = entry
                    if not entry:
                        state.values, state.reports = [], []
                elif state.consent and (cause := self._obstacle(state, entry)):
                    dropped.append(cause)
                elif state.consent:
                    state.values.append(entry)

        self._update(change)

    def send(self) -> None:
        """Make the reports that are due, and upload all. Raises if any is left."""
        while (state := self._update(lambda state, dropped: None)).consent and not self.muted:
            if self._due(state, time.time()):
                state = self._update(partial(self._make, self._servers(state.servers)))
            if not state.reports:
                self._starting = False
                return
            if not self.muted:
                self._upload(state.reports)

    def _obstacle(self, state: State, value: Value) -> str | None:
        """Why a new value cannot be queued."""
        limit, window = self._limit, self._limit.window(value.time)
        if _within(state.retired, _RETIRED_REST):
            return "the task is retired"
        if len(state.values) >= self._most_values:
            return "the queue is full"
        if self._fill:
            return self._over_limit if len(state.values) >= limit.most else None
        ahead = sum(limit.window(other.time) == window for other in state.values)
        return self._over_limit if ahead >= limit.left(state, value.time, None) else None

    @property
    def _over_limit(self) -> str:
        span = "in a window" if self._task.windows else "in all, as it has noise and no windows"
        return f"the task's limit for one person is {self._task.per_client:,} {span}"

    def _due(self, state: State, now: float) -> bool:
        """Whether a report is to be made. With `fill`, that never depends on the values."""
        if not state.consent or _within(state.retired, _RETIRED_REST):
            return False
        if len(state.reports) >= self._most_reports:
            return False
        if not self._fill:
            return bool(state.values)
        skew = state.servers.skew if state.servers else 0
        reached = self._starting or (now + skew) / self._task.time_precision % 1 >= self._phase
        return reached and self._limit.left(state, now, skew) > 0

    def _servers(self, known: Servers | None) -> Servers:
        if known and _within(known.time, _KEYS_FRESH):
            return known
        try:
            leader, helper = (fetch_configs(owner, 0) for owner in self._sender.key_owners)
        except PoplarError as error:
            if not (known and _within(known.time, _KEYS_USABLE)):
                raise
            self._tell(error)
            return known
        # The middle one of three clocks, so that no server can move a right clock by itself.
        skew = sorted([0, *(owner.clock_offset or 0 for owner in self._sender.key_owners)])[1]
        return Servers(time.time(), leader, helper, skew)

    def _make(self, servers: Servers, state: State, dropped: list[str]) -> None:
        state.servers, task, skew = servers, self._task, servers.skew
        keys = read_key(servers.leader), read_key(servers.helper)
        while self._due(state, now := time.time()):
            value = state.values.pop(0) if state.values else measure(task.query, Blank.NOTHING, now)
            when = min(value.time, now) if task.windows and not self._fill else now
            stamp = max(int(when + skew), 0) // task.time_precision
            if task.windows and stamp < task.windows.first_open(now + skew):
                dropped.append("its window has closed")
            elif self._limit.left(state, when, skew) <= 0:
                dropped.append(self._over_limit)
            else:
                index = np.frombuffer(value.index, np.uint8)[None]
                payload = np.frombuffer(value.payload, np.uint8)[None] if value.payload else None
                report = self._sender.make(index, payload, stamp, keys)
                self._limit.spend(state, when, skew)
                state.reports.append(Sealed(when, report))

    def _upload(self, reports: list[Sealed]) -> None:
        """Any answer about a report is final. It is not made again, as the leader may keep it."""
        errors = self._sender.post(dap.decode_reports(b"".join(each.report for each in reports)))

        def change(state: State, dropped: list[str]) -> None:
            state.reports = [each for each in state.reports if each not in reports]
            if any(error in STALE for error in errors.values()):
                state.servers = None
            if ReportError.TASK_EXPIRED in errors.values():
                dropped += ["the task is retired"] * len(state.values)
                state.retired, state.values = time.time(), []

        self._update(change)
        if errors:
            self._tell(self._sender.refusal(errors, len(reports)))

    def _update(self, change: _Change) -> State:
        """Change the stored state, starting afresh whenever another process comes between."""
        with self._lock:
            while True:
                revision, data = self._folder.read()
                state, damaged = self._open(revision, data)
                before = None if damaged else encode(state)
                dropped = self._expire(state)
                change(state, dropped)
                if (after := encode(state)) == before or self._folder.replace(revision, after):
                    break
        if damaged:
            self._tell(DroppedError("the queue was damaged: it is empty, and this window is spent"))
        for cause, count in Counter(dropped).items():
            which = "a value was" if count == 1 else f"{count:,} values were"
            self._tell(DroppedError(f"{which} dropped: {cause}"))
        return state

    def _open(self, revision: int, data: bytes) -> tuple[State, bool]:
        """The state, and whether it stands in for a damaged one."""
        try:
            return decode(data) if revision else State(), False
        except DecodeError:
            state = State(consent=not self.muted)
            self._limit.spend(state, time.time(), 0, self._limit.most)
            return state, True

    def _expire(self, state: State) -> list[str]:
        before = len(state.values) + len(state.reports)
        state.values = [each for each in state.values if _within(each.time, self._value_life)]
        state.reports = [each for each in state.reports if _within(each.time, self._report_life)]
        expired = before - len(state.values) - len(state.reports)
        return ["the servers were not reached in time"] * expired


def _within(then: float | None, seconds: float) -> bool:
    """A clock that was set back must not keep things alive for ever."""
    return then is not None and abs(time.time() - then) < seconds
