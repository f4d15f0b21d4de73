"""The helper's server. It answers the leader, and trusts nothing that the leader says."""

import asyncio
import hashlib
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from aiohttp import web

from poplar.errors import AbortError, DecodeError, ProtocolError
from poplar.protocol.roles import Helper
from poplar.server.exchange import (
    ANSWER,
    BATCH_MISMATCH,
    BATCH_OVERLAP,
    BINARY_TYPE,
    MAX_REPORTS_BODY,
    answer,
    log,
    read_body,
)
from poplar.server.service import Loop, Service
from poplar.server.workers import Workers
from poplar.store.database import LABEL_SIZE
from poplar.store.store import BatchRecord, State, Store
from poplar.task import dap
from poplar.task.dap import ID_SIZE, Problem, ReportError
from poplar.task.opening import Opened
from poplar.task.task import AggregatorConfig

_NUMBER = "[0-9]{1,18}"


class HelperServer:
    def __init__(self, config: AggregatorConfig, store: Store, workers: Workers) -> None:
        self.service = Service(config, store, workers, Helper)
        self.jobs: list[Loop] = []
        self._store = store
        self.routes = [
            web.put(f"/v1/shares/{{first:{_NUMBER}}}", self._shares, name="shares"),
            web.put(f"/v1/batches/{{batch:{_NUMBER}}}", self._close, name="close"),
            web.post(f"/v1/batches/{{batch:{_NUMBER}}}/steps", self._step, name="step"),
            web.post(f"/v1/batches/{{batch:{_NUMBER}}}/abort", self._abort, name="abort"),
        ]

    async def _shares(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        first = int(request.match_info["first"])
        self._check_position(first)
        errors = await self.service.intake.take(request, self._open, first)
        return web.Response(body=ANSWER + dap.encode_errors(errors), content_type=BINARY_TYPE)

    def _check_position(self, position: int) -> None:
        # Without this, a helper started on an empty folder would drop every report in silence.
        if position > self._store.forwarded:
            raise Problem(
                409,
                f"the helper has taken {self._store.forwarded:,} reports and the leader has sent "
                f"{position:,}: the helper's data folder is not the one that it had",
            )

    def _open(self, body: bytes) -> Opened:
        opened = self.service.workers.open(self._store.key, body)
        # The leader has acknowledged these reports, so a clock must delay them and not lose them.
        if any(outcome is ReportError.REPORT_TOO_EARLY for _, outcome in opened):
            raise Problem(503, "a report is ahead of the helper's clock")
        return opened

    async def _close(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        body = await read_body(request, MAX_REPORTS_BODY + LABEL_SIZE * self._store.forwarded)
        return await self._answer(request, self._agree, body)

    async def _step(self, request: web.Request) -> web.StreamResponse:
        self.service.tokens.require(request, "helper")
        batch = self._batch(int(request.match_info["batch"]))
        body = await read_body(request, self.service.message_limit(batch))
        return await self._answer(request, self._respond, body)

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
        return await answer(
            request, loop.run_in_executor(self.service.thread, work, batch_id, body)
        )

    def _batch(self, batch_id: int) -> BatchRecord:
        if batch_id not in self._store.batches:
            raise Problem(404, f"the helper has no batch {batch_id}")
        return self._store.batches[batch_id]

    def _noted(self, name: str, batch_id: int, body: bytes) -> bytes | None:
        """The answer that was given to this very request."""
        note, digest = self._store.get(f"note/{name}") or b"", _digest(batch_id, body)
        return note[len(digest) :] if note.startswith(digest) else None

    def _agree(self, batch_id: int, body: bytes) -> bytes:
        """Close a batch of those proposed reports that we hold too, and mark them in a bitmap."""
        store, last = self._store, self._store.current
        if last and batch_id <= last.id:
            if (bitmap := self._noted("closing", batch_id, body)) is None:
                raise Problem(409, f"batch {batch_id} is closed already", BATCH_MISMATCH)
            return bitmap
        if len(body) % LABEL_SIZE != 8:
            raise DecodeError("the list of reports is malformed")
        position = int.from_bytes(body[:8])
        self._check_position(position)
        # The batch takes up all that we hold, so nothing may have come after its last report.
        if position != store.forwarded:
            raise Problem(409, "the helper has reports from after this batch", BATCH_MISMATCH)

        proposed = np.frombuffer(body, f"S{LABEL_SIZE}", offset=8)
        ids = proposed.view(np.uint8).reshape(-1, LABEL_SIZE)[:, :ID_SIZE]
        if len(np.unique(proposed.astype(f"S{ID_SIZE}"))) != len(proposed):
            raise DecodeError("the list has a report twice")
        start, stop = store.first_pending, store.count
        held = np.frombuffer(store.labels(start, stop), proposed.dtype)
        _, places, offsets = np.intersect1d(proposed, held, assume_unique=True, return_indices=True)
        agreed = np.zeros(len(proposed), bool)
        agreed[places] = True
        if store.any_used([row.tobytes() for row in ids[~agreed]]):
            raise Problem(409, "the list has a report of an earlier batch", BATCH_OVERLAP)
        self.service.check_size(len(places), "could be opened by both aggregators")

        if last:
            self._give_up(last.id, b"it went on to another batch")
        bitmap = np.packbits(agreed).tobytes()
        batch = BatchRecord(batch_id, State.RUNNING, start, stop, len(places), time.time())
        members = start + offsets[np.argsort(places)]
        store.start(batch, members, {"closing": _digest(batch_id, body) + bitmap})
        log.info("batch %d closed with %d of %d reports", batch_id, len(places), len(proposed))
        return bitmap

    def _respond(self, batch_id: int, body: bytes) -> bytes:
        service, batch = self.service, self._batch(batch_id)
        if batch.state == State.ABORTED:
            raise AbortError(batch.error)
        if batch.state == State.DONE:
            if (response := self._noted("last", batch_id, body)) is None:
                raise ProtocolError(f"batch {batch_id} has been collected")
            return response
        try:
            role = service.resume(batch)
            with service.journal.together():
                response = role.respond(body)
        except AbortError as error:
            service.end(replace(batch, state=State.ABORTED, error=str(error)))
            raise
        except (ProtocolError, DecodeError) as error:
            log.warning("batch %d: refused a message of the leader: %s", batch_id, error)
            raise
        except Exception:
            service.release()
            if service.stopping:
                raise Problem(503, "the helper is stopping") from None
            raise
        if role.outcome is not None:
            # The shares and the journal go now, and the leader may yet ask again.
            last = {"note/last": _digest(batch_id, body) + response}
            service.end(replace(batch, state=State.DONE), last)
        return response

    def _give_up(self, batch_id: int, body: bytes) -> bytes:
        batch = self._store.batches.get(batch_id)
        if batch and not batch.ended:
            cause = f"the leader gave up: {dap.printable(body.decode(errors='replace'))}"
            self.service.end(replace(batch, state=State.ABORTED, error=cause))
        return b""


def _digest(batch_id: int, body: bytes) -> bytes:
    return batch_id.to_bytes(8) + hashlib.sha256(body).digest()
