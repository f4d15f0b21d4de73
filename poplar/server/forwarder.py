"""Sends the helper its shares as they come, in order, and catches up after an outage."""

import asyncio

from poplar.errors import ResourceError
from poplar.server.exchange import NO_ROOM, log
from poplar.server.link import Link, Signal, Trouble
from poplar.store.store import Store
from poplar.task import dap
from poplar.task.dap import Problem
from poplar.task.opening import encode_forward, sealed_size
from poplar.task.task import Task

_BODY = 12 << 20  # about; one report if that is larger. Within the helper's MAX_REPORTS_BODY.
_REPORTS = 4096  # so that even a slow helper opens a body of small ones well within SILENCE
_LINGER = 0.05  # seconds for a trickle of uploads to gather into one request


class _HelperFullError(ResourceError):
    pass


class Forwarder:
    def __init__(self, task: Task, store: Store, link: Link) -> None:
        self.trouble = Trouble("forwarding")
        self.more = Signal()  # fire it when there may be more to send
        self.advanced = Signal()
        self._store = store
        self._link = link
        fitting = _BODY // (32 + task.scheme.public_share_size + sealed_size(task))
        self._most = min(max(fitting, 1), _REPORTS)

    async def run(self) -> None:
        store = self._store
        while True:
            if store.forwardable <= store.forwarded:
                await self.more.wait()
                continue
            if store.forwardable < store.forwarded + self._most:
                await asyncio.sleep(_LINGER)
            try:
                await self._drain()
            except Problem as problem:
                await self.trouble.pause(_HelperFullError(f"the helper has no room: {problem}"))
            except Exception as error:
                await self.trouble.pause(error)

    @property
    def helper_is_full(self) -> bool:
        return isinstance(self.trouble.error, _HelperFullError)

    async def _drain(self) -> None:
        """One request at a time, so that the order is kept; the next is made meanwhile."""
        store = self._store
        start = store.forwarded
        stop, body = await asyncio.to_thread(self._encode, start)
        while start < stop:
            ahead = None
            if store.forwardable >= stop + self._most:
                ahead = asyncio.ensure_future(asyncio.to_thread(self._encode, stop))
                ahead.add_done_callback(lambda done: done.cancelled() or done.exception())
            limit = 17 * (stop - start)
            answer = await self._link.insist(
                "PUT", f"shares/{start}", body, limit, self.trouble, [NO_ROOM]
            )
            if errors := dap.decode_errors(answer):
                log.warning("the helper refused %d reports: %s", len(errors), errors[0][1].name)
            await asyncio.to_thread(store.mark_forwarded, stop)
            self.advanced.fire()
            if ahead is None:
                break
            start, (stop, body) = stop, await ahead

    def _encode(self, start: int) -> tuple[int, bytes]:
        stop = min(self._store.forwardable, start + self._most)
        return stop, encode_forward(*self._store.outgoing(start, stop))
