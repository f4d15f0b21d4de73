"""Takes reports in: bounded memory, decryption off the event loop, and commits in groups."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from aiohttp import web

from poplar.server.exchange import MAX_REPORTS_BODY, read_body
from poplar.store.store import Store
from poplar.task.dap import Problem, ReportError
from poplar.task.opening import Accepted, Opened

MAX_HELD = 64 << 20  # bytes of bodies between their arrival and their commit
# Bytes of each body that do not count, so that bulk senders cannot shut out single reports. The
# limit on connections bounds their sum.
ALLOWANCE = 32 << 10


class _Waiting(NamedTuple):
    reports: list[Accepted]
    forwarded: int
    stored: "asyncio.Future[list[bool | None]]"


@dataclass
class Room:
    """The bytes of bodies that all of a server's tasks hold."""

    held: int = 0


class Intake:
    def __init__(
        self,
        store: Store,
        room: Room,
        count: Callable[[str, int], None],
        batch_loaded: Callable[[], bool],
    ) -> None:
        """`count` hears of each outcome, and how many reports had it."""
        self._batch_loaded = batch_loaded
        self._store = store
        self._count = count
        self._room = room
        self._waiting: list[_Waiting] = []
        self._arrived = asyncio.Event()
        # One thread: decryption holds the GIL.
        self._opener = ThreadPoolExecutor(1, "poplar-open")

    async def take(
        self, request: web.Request, opener: Callable[[bytes], Opened], first: int | None = None
    ) -> list[tuple[bytes, ReportError]]:
        """Return the refused reports, once the others are durable.

        On the helper, `first` is the leader's number for the first report of the body.
        """
        held = 0

        def charge(size: int) -> None:
            # By bytes received, not declared, so that a header alone reserves nothing.
            nonlocal held
            more = max(size - ALLOWANCE, 0) - held
            if self._room.held + more > MAX_HELD:
                raise Problem(503, "too many uploads at once")
            self._room.held += more
            held += more

        loop = asyncio.get_running_loop()
        try:
            opened = await loop.run_in_executor(
                self._opener, opener, await read_body(request, MAX_REPORTS_BODY, charge)
            )
            reports = [report for _, report in opened if isinstance(report, Accepted)]
            forwarded = 0 if first is None else first + len(opened)
            stored = loop.create_future()
            self._waiting.append(_Waiting(reports, forwarded, stored))
            self._arrived.set()
            fresh = iter(await stored)
        finally:
            self._room.held -= held

        errors = []
        for report_id, report in opened:
            if isinstance(report, ReportError):
                errors.append((report_id, report))
            elif (kept := next(fresh)) is None:
                errors.append((report_id, ReportError.REPORT_DROPPED))
            elif not kept:
                errors.append((report_id, ReportError.REPORT_REPLAYED))
        self._count("accepted", len(opened) - len(errors))
        for error, count in Counter(error for _, error in errors).items():
            self._count(error.name.lower(), count)
        return errors

    async def run(self) -> None:
        """Commit all that has come in during the previous commit, for ever."""
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            await self._commit()

    async def _commit(self) -> None:
        group, self._waiting = self._waiting, []
        reports = [report for waiting in group for report in waiting.reports]
        forwarded = max(waiting.forwarded for waiting in group)
        try:
            append = partial(self._store.append, batch_loaded=self._batch_loaded())
            fresh = iter(await asyncio.to_thread(append, reports, forwarded))
        except Exception as error:
            for waiting in group:
                if not waiting.stored.cancelled():
                    waiting.stored.set_exception(error)
            return
        for waiting in group:
            share = [next(fresh) for _ in waiting.reports]
            if not waiting.stored.cancelled():
                waiting.stored.set_result(share)

    def close(self) -> None:
        self._opener.shutdown(cancel_futures=True)
