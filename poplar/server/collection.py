"""The leader's side of a batch, from closing to the result.

All that it needs is in the store, so it goes on after a restart with no collector's help.
"""

import asyncio
import json
import time
from dataclasses import replace
from functools import partial

from poplar.errors import AbortError, DecodeError, ProtocolError
from poplar.protocol.roles import Leader
from poplar.queries.result import Result
from poplar.queries.steps import Outcome
from poplar.server import exchange, warnings
from poplar.server.closer import Closer, HeldError
from poplar.server.exchange import log
from poplar.server.forwarder import Forwarder
from poplar.server.link import Link
from poplar.server.schedule import Schedule
from poplar.server.service import Service
from poplar.server.waiting import Retries, Signal
from poplar.store.batches import BatchRecord, State
from poplar.task.dap import Problem
from poplar.task.links import UnavailableError

_STRIKES = 3  # refusals of one message, by either side, that end a batch
_RETRY = 60.0  # seconds between attempts after a local fault, as each may reload the batch
_STEP_REFUSALS = (exchange.ABORTED, exchange.INVALID_MESSAGE, exchange.STEP_MISMATCH)


class Collection:
    """The collector's wishes are noted at once, and carried out on the role's thread.

    That thread alone changes the record of a batch that has not ended.
    """

    def __init__(self, service: Service[Leader], link: Link, forwarder: Forwarder) -> None:
        self.retries = Retries("collection")
        self.changed = Signal()
        self.schedule = Schedule(service, link, self.retries)
        self.closer = Closer(service, link, forwarder, self.retries, self.schedule)
        self._service, self._store = service, service.store
        self._link, self._forwarder = link, forwarder
        self._wanted = Signal()
        self._attempt: asyncio.Task[None] | None = None
        self._to_abort: int | None = None
        self._to_accept: int | None = None
        self._rested_after: int | None = None

    def retry_now(self) -> None:
        """There may be a new batch, or an operator may have mended what held one up."""
        self._wanted.fire()
        self.retries.retry_now()
        self._forwarder.retries.retry_now()

    def accept_drops(self, batch: BatchRecord) -> None:
        self._to_accept = batch.id
        if self._attempt and batch.state == State.CLOSING and not batch.drops_accepted:
            self._attempt.cancel()  # It works from the record as it was.

    def abort(self, batch: BatchRecord) -> None:
        """End a batch, whatever it is waiting for."""
        if self._to_abort != batch.id:
            self._to_abort = batch.id
            if self._attempt:
                self._attempt.cancel()
        self.retries.retry_now()

    def obstacle(self, batch: BatchRecord) -> Retries:
        """What an unfinished batch is waiting for, if anything."""
        forwarding = batch.state == State.CLOSING and self.closer.waits_for_forwarding(batch)
        return self._forwarder.retries if forwarding else self.retries

    async def run(self) -> None:
        while True:
            self._attempt = asyncio.create_task(self._advance())
            try:
                await self._attempt
            except asyncio.CancelledError:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
            except Exception as error:
                await self.retries.pause(
                    error, None if isinstance(error, UnavailableError) else _RETRY
                )
            self.changed.fire()

    async def _advance(self) -> None:
        # Through the role's thread, which may still be finishing a change for a cancelled attempt.
        batch = await self._service.call(self._obey)
        self._forwarder.more.fire()  # A batch that was closing may have held it back.
        unsent = [each for each in self._store.batches.values() if each.abort_unsent]
        if unsent:
            self.changed.fire()
            await self._send_abort(unsent[0])
        elif batch is None or batch.ended:
            self.changed.fire()
            await self._rest(batch)
        elif batch.state == State.CLOSING:
            await self.closer.close(batch)
        elif not batch.drops_accepted and (
            cause := warnings.too_many_drops(self._service.task, batch)
        ):
            raise HeldError(cause)
        else:
            await self._aggregate(batch)

    async def _rest(self, last: BatchRecord | None) -> None:
        """Wait for the collector, or for the clock."""
        if last and last.windows and last.state == State.REFUSED and last.id != self._rested_after:
            # The same windows may be refused again, so they are not proposed again at once.
            self._rested_after = last.id
            await self._wanted.wait(min(_RETRY, self._service.task.time_precision))
        seconds = await self.schedule.begin_due()
        self.retries.succeeded()
        if self._store.current is None or self._store.current.ended:
            await self._wanted.wait(seconds)

    def _obey(self) -> BatchRecord | None:
        """The newest batch, once the collector's wishes for it are durable."""
        batch = self._store.current
        if batch is None or batch.ended:
            return batch
        if batch.id == self._to_abort and batch.state == State.CLOSING and batch.windows:
            # Windows that were given back would only be proposed again.
            usable = len(self._store.usable(self._store.taken(batch)))
            self._end_aborted(replace(batch, reports=usable), "the collector abandoned the batch")
        elif batch.id == self._to_abort and batch.state == State.CLOSING:
            cause = "the collector abandoned the batch before it closed, so its reports still wait"
            self._service.end(replace(batch, state=State.REFUSED, error=cause))
        elif batch.id == self._to_abort:
            self._end_aborted(batch, "the collector abandoned the batch")
        elif batch.id == self._to_accept and not batch.drops_accepted:
            self._store.update(batch.id, drops_accepted=True)
        return self._store.batches[batch.id]

    async def _aggregate(self, batch: BatchRecord) -> None:
        call = self._service.call
        if lowered := warnings.lowered_threshold(self._service.task, batch):
            log.warning("batch %d: %s", batch.id, lowered)
        try:
            role = await call(self._service.resume, batch)
            request = await call(role.request)
            while request is not None:
                request = await self._step(batch, role, request)
            assert role.outcome
            await call(self._end_done, batch, role.outcome)
        except AbortError as error:
            self._service.cancel()
            await call(self._end_aborted, batch, str(error))
        finally:
            self._service.cancel()
            await call(self._service.release)

    async def _step(self, batch: BatchRecord, role: Leader, request: bytes) -> bytes | None:
        """One round trip, during which both sides compute. Returns the next request."""

        def advance(response: bytes) -> bytes | None:
            with self._service.journal.together():
                role.receive(response)
                return role.request()

        path, limit = f"{_path(batch)}/steps", role.party.message_limit
        for _ in range(_STRIKES):
            sending = asyncio.create_task(
                self._link.send_until_answered(
                    "POST", path, request, limit, self.retries, bytes, _STEP_REFUSALS
                )
            )
            try:
                await self._service.call(role.work)
                return await self._service.call(advance, await sending)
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

    def _end_done(self, batch: BatchRecord, outcome: Outcome) -> None:
        seconds = {"aggregate": max(time.time() - batch.began, 0)}
        result = Result.of(
            self._service.task.query_over(batch.joined), outcome, seconds, batch.basis
        )
        done = replace(batch, state=State.DONE, rejected=outcome.rejected)
        self._service.end(done, result=json.dumps(result.to_dict()).encode())

    def _end_aborted(self, batch: BatchRecord, cause: str) -> None:
        self._service.end(replace(batch, state=State.ABORTED, error=cause, abort_unsent=True))

    async def _send_abort(self, batch: BatchRecord) -> None:
        cause, path = (batch.error or "").encode()[:1000], f"{_path(batch)}/abort"
        await self._link.send_until_answered("POST", path, cause, 0, self.retries, bytes)
        await self._service.call(partial(self._store.update, batch.id, abort_unsent=False))


def _path(batch: BatchRecord) -> str:
    """Both protocols take their steps at one address, and each message names its protocol."""
    return f"v1/batches/{batch.helper_id or batch.id}"
