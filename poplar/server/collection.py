"""The leader's side of a batch, from closing to the result.

All that it needs is in the store, so it goes on after a restart with no collector's help.
"""

import asyncio
import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from poplar.errors import AbortError, DecodeError, ProtocolError
from poplar.protocol.roles import Leader
from poplar.queries.result import Result
from poplar.queries.steps import Outcome
from poplar.server import exchange
from poplar.server.exchange import log
from poplar.server.forwarder import Forwarder
from poplar.server.link import Link, Signal, Trouble
from poplar.server.service import Service
from poplar.store.store import BatchRecord, State
from poplar.task.dap import Problem

T = TypeVar("T")

_STRIKES = 3  # refusals of one message, by either side, that end a batch
_RETRY = 60.0  # seconds between attempts after a local fault, as each may reload the batch
_CLOSING_REFUSALS = (
    exchange.INVALID_BATCH_SIZE,
    exchange.INVALID_MESSAGE,
    exchange.BATCH_MISMATCH,
    exchange.BATCH_OVERLAP,
)
_STEP_REFUSALS = (exchange.ABORTED, exchange.INVALID_MESSAGE, exchange.STEP_MISMATCH)


class Collection:
    def __init__(self, service: Service[Leader], link: Link, forwarder: Forwarder) -> None:
        self.trouble = Trouble("collection")
        self.ended = Signal()
        self._service = service
        self._store = service.store
        self._link = link
        self._forwarder = forwarder
        self._wanted = Signal()
        self._attempt: asyncio.Task[None] | None = None
        self._abandoned: int | None = None

    def hurry(self) -> None:
        """There may be a new batch, or an operator may have mended what held one up."""
        self._wanted.fire()
        self.trouble.hurry()
        self._forwarder.trouble.hurry()

    def abandon(self, batch: BatchRecord) -> None:
        """Abort a running batch that cannot be finished."""
        if self._abandoned != batch.id:
            self._abandoned = batch.id
            if self._attempt:
                self._attempt.cancel()
            self.trouble.hurry()

    def obstacle(self, batch: BatchRecord) -> Trouble:
        """What an unfinished batch is waiting for, if anything."""
        forwarding = self._store.forwarded < batch.stop and not self._may_stop_short(batch)
        return self._forwarder.trouble if forwarding else self.trouble

    def _may_stop_short(self, batch: BatchRecord) -> bool:
        """Only a collection frees a full helper's disk, so the batch is then what it has."""
        enough = self._store.forwarded - batch.start >= self._service.task.min_batch
        return enough and self._forwarder.helper_is_full

    async def run(self) -> None:
        while True:
            batch = self._store.current
            owed = [each for each in self._store.batches.values() if each.owed]
            try:
                if owed:
                    await self._tell(owed[0])
                elif batch is None or batch.ended:
                    await self._wanted.wait()
                elif batch.state == State.CLOSING:
                    await self._close(batch)
                elif batch.id == self._abandoned:
                    await self._abort(batch, "the collector abandoned the batch")
                else:
                    await self._aggregate(batch)
            except Exception as error:
                await self.trouble.pause(error, _RETRY)
            self._forwarder.more.fire()

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._service.thread, function, *arguments)

    async def _close(self, batch: BatchRecord) -> None:
        """Agree with the helper on the reports that both could open."""
        store = self._store
        while store.forwarded < batch.stop:
            if self._may_stop_short(batch):
                stop = store.forwarded
                cut = partial(store.update, batch.id, stop=stop, reports=stop - batch.start)
                batch = await self._call(cut)
            else:
                await self._forwarder.advanced.wait(0.25)
        body = batch.stop.to_bytes(8) + await self._call(store.labels, batch.start, batch.stop)
        size = (batch.reports + 7) // 8
        try:
            bitmap = await self._link.insist(
                "PUT", f"batches/{batch.id}", body, size, self.trouble, _CLOSING_REFUSALS
            )
            agreed = np.unpackbits(np.frombuffer(bitmap, np.uint8))
            if len(bitmap) != size or agreed[batch.reports :].any():
                raise ProtocolError("the helper's list of reports is malformed")
            members = batch.start + np.flatnonzero(agreed)
            which = "could be opened by both aggregators"
            await self._call(self._service.check_size, len(members), which)
        except ProtocolError as error:
            await self._end(replace(batch, state=State.REFUSED, error=str(error)))
        else:
            await self._call(store.start, batch, members, {})
            log.info("batch %d closed with %d of %d reports", batch.id, len(members), batch.reports)

    async def _aggregate(self, batch: BatchRecord) -> None:
        self._attempt = asyncio.create_task(self._search(batch))
        try:
            await self._attempt
        except AbortError as error:
            await self._abort(batch, str(error))
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
        finally:
            self._attempt = None
            self._service.cancel()
            await self._call(self._service.release)

    async def _search(self, batch: BatchRecord) -> None:
        role = await self._call(self._service.resume, batch)
        request = await self._call(role.request)
        while request is not None:
            request = await self._step(batch, role, request)
        assert role.outcome
        result = await self._call(self._encode, batch, role.outcome)
        await self._end(replace(batch, state=State.DONE), {f"result/{batch.id}": result})

    async def _step(self, batch: BatchRecord, role: Leader, request: bytes) -> bytes | None:
        """One round trip, during which both sides compute. Returns the next request."""

        def advance(response: bytes) -> bytes | None:
            with self._service.journal.together():
                role.receive(response)
                return role.request()

        path, limit = f"batches/{batch.id}/steps", self._service.message_limit(batch)
        for _ in range(_STRIKES):
            sending = asyncio.create_task(
                self._link.insist("POST", path, request, limit, self.trouble, _STEP_REFUSALS)
            )
            try:
                await self._call(role.work)
                return await self._call(advance, await sending)
            except AbortError:
                raise
            except Problem as problem:
                if problem.type == exchange.ABORTED:
                    raise AbortError(f"the helper aborted: {problem}") from None
                cause = f"the helper refuses our message: {problem}"
            except (ProtocolError, DecodeError) as error:
                cause = f"the helper's message is not valid: {error}"
            finally:
                if not sending.cancel() and not sending.cancelled():
                    sending.exception()
            log.warning("batch %d: %s", batch.id, cause)
        raise AbortError(cause)

    def _encode(self, batch: BatchRecord, outcome: Outcome) -> bytes:
        seconds = {"aggregate": max(time.time() - batch.began, 0)}
        return json.dumps(Result.of(self._service.task.query, outcome, seconds).to_dict()).encode()

    async def _abort(self, batch: BatchRecord, cause: str) -> None:
        if not self._store.batches[batch.id].ended:  # abandoning may come too late
            await self._end(replace(batch, state=State.ABORTED, error=cause, owed=True))

    async def _end(self, batch: BatchRecord, entries: dict[str, bytes] | None = None) -> None:
        await self._call(self._service.end, batch, entries or {})
        self.trouble.over()
        self.ended.fire()

    async def _tell(self, batch: BatchRecord) -> None:
        cause = (batch.error or "").encode()[:1000]
        await self._link.insist("POST", f"batches/{batch.id}/abort", cause, 0, self.trouble)
        await self._call(partial(self._store.update, batch.id, owed=False))
