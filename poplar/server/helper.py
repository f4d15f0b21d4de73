"""The helper's server. It answers the leader, and trusts nothing that the leader says."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from aiohttp import web

from poplar.crypto.core import Flags
from poplar.errors import AbortError, DecodeError, ProtocolError
from poplar.protocol.closing import LABEL_SIZE, Proposal
from poplar.protocol.roles import Helper
from poplar.protocol.terms import PROTOCOLS
from poplar.queries import sizes
from poplar.server.exchange import (
    BATCH_MISMATCH,
    BATCH_OVERLAP,
    MAX_REPORTS_BODY,
    OPENED_BY_BOTH,
    answer,
    answer_now,
    log,
    read_body,
    too_few,
)
from poplar.server.service import Loop, Route, Service, Shared
from poplar.server.spans import Spans, tally
from poplar.store.batches import BatchRecord, State
from poplar.store.ledger import Numbers
from poplar.store.store import Reply, Store
from poplar.task import dap
from poplar.task.dap import ID_SIZE, Problem
from poplar.task.task import AggregatorConfig
from poplar.task.windows import Span

_REMEMBERED = 10  # batches whose records stay, for a leader that asks about one late
_BATCH = "/batches/{batch:[0-9]{1,18}}"


class HelperServer:
    def __init__(self, config: AggregatorConfig, store: Store, shared: Shared) -> None:
        self.service = Service(config, store, shared, Helper)
        self.loops: list[Loop] = []
        self.configure, self.gauges = self.service.configure, self.service.gauges
        self._store, self._spans = store, Spans(config.task)

    async def _time(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        return answer_now(request, max(int(1000 * time.time()), 0).to_bytes(8))

    async def _protocols(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        return answer_now(request, bytes(PROTOCOLS))

    async def _shares(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        first = int(request.match_info["first"])
        self._check_position(first)
        errors = await self.service.intake.take(request, self.service.open, first)
        return answer_now(request, dap.encode_errors(errors))

    def _check_position(self, position: int) -> None:
        # Without this, a helper started on an empty folder would drop every report in silence.
        if position > self._store.forwarded:
            raise Problem(
                409,
                f"the helper has taken {self._store.forwarded:,} reports and the leader has sent "
                f"{position:,}: the helper's data folder is not the one that it had",
            )

    async def _close(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        body = await read_body(request, MAX_REPORTS_BODY + LABEL_SIZE * self._store.forwarded)
        agree = partial(self.agree, int(request.match_info["protocol"]))
        return await self._answer(request, agree, body)

    async def _step(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        batch = self._batch(int(request.match_info["batch"]))
        if batch.state == State.ABORTED:
            raise AbortError(batch.error)
        if role := self.service.role if batch.state == State.RUNNING else None:
            limit = role.party.message_limit
        else:
            limit = await self.service.call(self._message_limit, batch.id)
        return await self._answer(request, self._respond, await read_body(request, limit))

    async def _abort(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        body = await read_body(request, 4096)
        batch = self._store.batches.get(int(request.match_info["batch"]))
        if batch and not batch.ended:
            self.service.cancel()
        return await self._answer(request, self._give_up, body)

    async def _answer(
        self, request: web.Request, work: Callable[[int, bytes], bytes], body: bytes
    ) -> web.StreamResponse:
        loop, batch_id = asyncio.get_running_loop(), int(request.match_info["batch"])
        working = loop.run_in_executor(self.service.thread, work, batch_id, body)
        return await answer(request, working)

    ROUTES: ClassVar[list[Route]] = [
        ("GET", "/protocols", "protocols", _protocols),
        ("GET", "/v2/time", "time", _time),
        ("PUT", "/v1/shares/{first:[0-9]{1,18}}", "shares", _shares),
        ("PUT", "/v{protocol:[12]}" + _BATCH, "close", _close),
        ("POST", f"/v1{_BATCH}/steps", "step", _step),
        ("POST", f"/v1{_BATCH}/abort", "abort", _abort),
    ]

    def _batch(self, batch_id: int) -> BatchRecord:
        if batch_id not in self._store.batches:
            raise Problem(404, f"the helper has no batch {batch_id}")
        return self._store.batches[batch_id]

    # All that follows runs on the role's thread.

    def agree(self, protocol: int, batch_id: int, body: bytes) -> bytes:
        """Close a batch of those proposed reports that we hold too."""
        store, task, last = self._store, self.service.task, self._store.current
        request = _digest(batch_id, body)
        if last and batch_id <= last.id:
            if last.protocol != protocol or (repeated := store.closing_answer(request)) is None:
                raise Problem(409, f"batch {batch_id} is closed already", BATCH_MISMATCH)
            return repeated
        proposal = Proposal.decode(protocol, body, windows=store.windowed)
        self._check_position(proposal.stop)
        # In protocol 1 a batch takes up all that we hold, so nothing may have come after it.
        if protocol == 1 and proposal.stop != store.forwarded:
            raise Problem(409, "the helper has reports from after this batch", BATCH_MISMATCH)
        start, stop = store.first_pending, store.count
        if proposal.windows:
            held, members, cause = self._match_windows(proposal, Span(*proposal.windows))
        else:
            held, members = self._match(proposal, np.arange(start, stop), store.any_used)
            cause = sizes.refusal(task.query, task.min_batch, len(members), proposal.basis)
        if cause:
            if protocol == 1:
                raise too_few(len(members), OPENED_BY_BOTH, cause)
            return proposal.encode_reply(False, held)

        if last:
            self._give_up(last.id, b"it went on to another batch")
        reply = proposal.encode_reply(True, held)
        terms = proposal.terms(task.id, batch_id, reply)
        batch = BatchRecord(
            batch_id,
            State.RUNNING,
            start,
            stop if protocol == 1 else int(members.max()) + 1,
            len(members),
            time.time(),
            protocol=protocol,
            basis=terms.basis,
            closing=terms.closing,
            windows=proposal.windows,
        )
        store.forget(list(store.batches.values())[:-_REMEMBERED])
        store.start(batch, members, Reply(request, reply))
        log.info("batch %d closed with %d of %d reports", batch_id, len(members), len(held))
        return reply

    def _match_windows(self, proposal: Proposal, span: Span) -> tuple[Flags, Numbers, str | None]:
        """`_match`, by our own stamps and our own clock, and why the batch must not close."""
        store, task = self._store, self.service.task
        assert task.windows
        if span.first < store.first_open:
            raise Problem(409, "a window of this batch is in an earlier one", BATCH_OVERLAP)
        if (early := task.windows.closes(span.until - 1) - time.time()) > 0:
            raise Problem(503, f"by the helper's clock, the window is open for {early:,.0f} s more")
        numbers, windows = store.in_windows(*span)
        held, members = self._match(proposal, numbers, partial(store.any_outside, span=span))
        counts = tally(windows[np.searchsorted(numbers, members)])
        if not counts or self._spans.choose(counts) != (min(counts), max(counts) + 1):
            return held, members, "these windows do not make one batch"
        query = task.query_over(len(counts))
        return held, members, sizes.refusal(query, task.min_batch, len(members), proposal.basis)

    def _match(
        self, proposal: Proposal, numbers: Numbers, elsewhere: Callable[[list[bytes]], bool]
    ) -> tuple[Flags, Numbers]:
        """Which of the proposed reports are among `numbers`, and their numbers in that order."""
        pending = self._store.labels_of(numbers)
        if pending.startswith(proposal.labels):  # as is usual, and far quicker to see
            return np.ones(proposal.reports, np.bool_), numbers[: proposal.reports]
        proposed = np.frombuffer(proposal.labels, f"S{LABEL_SIZE}")
        if len(np.unique(proposed.astype(f"S{ID_SIZE}"))) != len(proposed):
            raise DecodeError("the list has a report twice")
        ours = np.frombuffer(pending, proposed.dtype)
        _, places, offsets = np.intersect1d(proposed, ours, assume_unique=True, return_indices=True)
        held = np.zeros(len(proposed), np.bool_)
        held[places] = True
        ids = proposed.view(np.uint8).reshape(-1, LABEL_SIZE)[:, :ID_SIZE]
        if elsewhere([row.tobytes() for row in ids[~held]]):
            raise Problem(409, "the list has a report of another batch", BATCH_OVERLAP)
        return held, numbers[offsets[np.argsort(places)]]

    def _message_limit(self, batch_id: int) -> int:
        if (batch := self._batch(batch_id)).ended:
            return batch.message_limit
        with self._role(batch) as role:
            return role.party.message_limit

    def _respond(self, batch_id: int, body: bytes) -> bytes:
        batch = self._batch(batch_id)
        if batch.state == State.ABORTED:
            raise AbortError(batch.error)
        if batch.state == State.DONE:
            if (response := self._store.last_answer(_digest(batch_id, body))) is None:
                raise ProtocolError(f"batch {batch_id} has been collected")
            return response
        with self._role(batch) as role, self.service.journal.together():
            response = role.respond(body)
        if role.outcome is not None:
            # The shares and the journal go now, and the leader may yet ask again.
            done = replace(batch, state=State.DONE, rejected=role.outcome.rejected)
            self.service.end(done, reply=Reply(_digest(batch_id, body), response))
        return response

    @contextmanager
    def _role(self, batch: BatchRecord) -> Iterator[Helper]:
        """The role for a running batch. After an error that is not a refusal, it is made anew."""
        try:
            yield self.service.resume(batch)
        except AbortError as error:
            self.service.end(replace(batch, state=State.ABORTED, error=str(error)))
            raise
        except (ProtocolError, DecodeError) as error:
            log.warning("batch %d: refused a message of the leader: %s", batch.id, error)
            raise
        except Exception:
            self.service.release()
            if self.service.stopping:
                raise Problem(503, "the helper is stopping") from None
            raise

    def _give_up(self, batch_id: int, body: bytes) -> bytes:
        batch = self._store.batches.get(batch_id)
        if batch and not batch.ended:
            cause = f"the leader gave up: {dap.printable(body.decode(errors='replace'))}"
            self.service.end(replace(batch, state=State.ABORTED, error=cause))
        return b""


def _digest(batch_id: int, body: bytes) -> bytes:
    return batch_id.to_bytes(8) + hashlib.sha256(body).digest()
