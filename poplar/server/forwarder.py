"""Sends the helper its shares as they come, in order, and catches up after an outage."""

import asyncio
import time
from typing import NamedTuple

import numpy as np

from poplar.errors import DecodeError, PoplarError, ResourceError
from poplar.server.exchange import NO_ROOM, log
from poplar.server.link import Link, UnreachableError
from poplar.server.waiting import Retries, Signal
from poplar.store.ledger import Numbers
from poplar.store.records import BadRecordError, DamageError
from poplar.store.source import Rows
from poplar.store.store import Store
from poplar.task import dap
from poplar.task.dap import ID_SIZE, Problem
from poplar.task.hpke import CLOCK_SKEW
from poplar.task.links import UnavailableError
from poplar.task.opening import encode_forward, sealed_size, times_of
from poplar.task.task import Task

_BODY = 12 << 20  # about; one report if that is larger. Within the helper's MAX_REPORTS_BODY.
_REPORTS = 4096  # so that even a slow helper opens a body of small ones well within SILENCE
_LINGER = 0.05  # seconds for a trickle of uploads to gather into one request
_PROBE = 2.0  # seconds for the helper to show that it is there
# Release 0.1's helper refuses a whole request in these words, for one report from its future.
_TOO_EARLY = "ahead of the helper's clock"

OTHER_FOLDER = "a leader has run on another data folder: make sure that this is the right one"


class _HelperFullError(ResourceError):
    pass


class _Request(NamedTuple):
    start: int
    ids: Rows
    body: bytes

    @property
    def stop(self) -> int:
        return self.start + len(self.ids)


class Forwarder:
    """A request that fails is halved, down to one report.

    That fits a proxy's limit, and singles out a damaged record. It also finds exactly how much a
    full helper has, since a helper takes the reports that it knows however full it is.
    """

    def __init__(self, task: Task, store: Store, link: Link) -> None:
        self.retries = Retries("forwarding")
        self.more = Signal()  # fire it when there may be more to send
        self.advanced = Signal()
        self._task, self._store, self._link = task, store, link
        fitting = _BODY // (32 + task.scheme.public_share_size + sealed_size(task))
        self._most = self._size = min(max(fitting, 1), _REPORTS)
        self._void_early = False

    @property
    def helper_is_full(self) -> bool:
        return isinstance(self.retries.error, _HelperFullError)

    async def probe(self) -> PoplarError | None:
        """Forward nothing, which tries the link, the token and both data folders."""
        try:
            async with asyncio.timeout(_PROBE):
                await self._link.send("PUT", f"v1/shares/{self._store.forwarded}", b"", 0)
                if self._store.last_closed is None and await self._helper_is_ahead():
                    return PoplarError(
                        f"the helper has more reports than were sent; {OTHER_FOLDER}"
                    )
        except TimeoutError:
            return UnavailableError(f"{self._link.name} did not answer within {_PROBE:.0f} s")
        except PoplarError as error:
            return self._link.explain(error, 0)
        return None

    async def _helper_is_ahead(self) -> bool:
        """It refuses a position past its own, so one that we have never reached should fail."""
        beyond = self._store.count + 1
        try:
            await self._link.send("PUT", f"v1/shares/{beyond}", b"", 0)
        except Problem:
            return False
        return self._store.count < beyond

    async def run(self) -> None:
        store = self._store
        while True:
            if store.forwardable <= store.forwarded:
                await self.more.wait()
                continue
            if store.forwardable < store.forwarded + self._size:
                await asyncio.sleep(_LINGER)
            try:
                await self._drain()
            except Exception as error:
                await self.retries.pause(error)

    async def _drain(self) -> None:
        """One request at a time, so that the order is kept; the next is made meanwhile."""
        request = await asyncio.to_thread(self._prepare, self._store.forwarded)
        # A batch that has stopped short meanwhile must stay the last that the helper has.
        while request.start < request.stop <= self._store.forwardable:
            ahead = None
            if self._store.forwardable >= request.stop + self._size:
                ahead = asyncio.ensure_future(asyncio.to_thread(self._prepare, request.stop))
                ahead.add_done_callback(lambda done: done.cancelled() or done.exception())
            if (refused := await self._send(request)) is None:
                return
            await asyncio.to_thread(self._store.mark_forwarded, request.stop, refused)
            self._size, self._void_early = min(2 * self._size, self._most), False
            self.retries.succeeded()
            self.advanced.fire()
            if ahead is None:
                return
            request = await ahead

    async def _send(self, request: _Request) -> Numbers | None:
        """The reports that the helper refused, or None to try again at once with other bytes."""
        count, path = len(request.ids), f"v1/shares/{request.start}"
        try:
            answer = await self._link.send("PUT", path, request.body, 17 * count, self.retries)
            return _refused(request, answer)
        except UnreachableError:
            raise
        except PoplarError as error:
            problem = error if isinstance(error, Problem) else None
            if problem and _TOO_EARLY in problem.detail and not self._void_early:
                self._void_early = True
                return None
            if not problem or problem.status == 413 or problem.type == NO_ROOM:
                self._size = max(count // 2, 1)
                if problem and problem.status == 413:
                    self._most = self._size
                if problem and count > 1:
                    return None
            if problem and problem.type == NO_ROOM:
                raise _HelperFullError(f"the helper has no room: {problem}") from None
            raise self._link.explain(error, len(request.body)) from None

    def _prepare(self, start: int) -> _Request:
        count = max(min(self._store.forwardable - start, self._size), 0)
        while True:
            count, spent = self._store.leading_run(start, start + count)
            if spent:
                return _voids(start, np.zeros((count, ID_SIZE), np.uint8))
            try:
                ids, public, sealed = self._store.outgoing(start, start + count)
            except DamageError as error:
                if self._store.leading_run(start, start + count) != (count, False):
                    continue  # An abort has erased some of them meanwhile.
                if not isinstance(error, BadRecordError):
                    raise
                if count == 1:
                    return self._void(start, error)
                count //= 2
            else:
                # The helper's clock may be slow, so ours must find a report early too.
                early = times_of(self._task, sealed) > time.time() + CLOCK_SKEW
                body = encode_forward(ids, public, sealed, early & self._void_early)
                return _Request(start, ids, body)

    def _void(self, number: int, cause: Exception) -> _Request:
        log.error("dropping report %d: %s", number, cause)
        ids = np.frombuffer(self._store.labels(number, number + 1), np.uint8)[None, :ID_SIZE]
        return _voids(number, ids)


def _voids(start: int, ids: Rows) -> _Request:
    """Moves the helper's position past these reports, and gives it none of them."""
    nothing, void = np.empty((len(ids), 0), np.uint8), np.ones(len(ids), np.bool_)
    return _Request(start, ids, encode_forward(ids, nothing, nothing, void))


def _refused(request: _Request, answer: bytes) -> Numbers:
    if not (errors := dap.decode_errors(answer)):
        return np.empty(0, np.int64)
    numbers = {row.tobytes(): number for number, row in enumerate(request.ids, request.start)}
    if any(report_id not in numbers for report_id, _ in errors):
        raise DecodeError("the helper answered about reports that were not sent")
    log.warning("the helper refused %d reports: %s", len(errors), errors[0][1].name.lower())
    return np.array([numbers[report_id] for report_id, _ in errors], np.int64)
