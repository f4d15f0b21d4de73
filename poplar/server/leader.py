"""The leader's server: uploads from clients, and status and collections for the collector."""

import asyncio
import json
import re
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from typing import Any

from aiohttp import web

from poplar.errors import ResourceError
from poplar.protocol.roles import Leader
from poplar.queries.result import Result
from poplar.server import warnings
from poplar.server.closer import HeldError
from poplar.server.collection import Collection
from poplar.server.exchange import INVALID_MESSAGE, log
from poplar.server.forwarder import Forwarder
from poplar.server.link import Link
from poplar.server.service import Loop, Service
from poplar.server.workers import Workers
from poplar.store.batches import BatchRecord, State
from poplar.store.records import DamageError
from poplar.store.store import Store
from poplar.task import dap
from poplar.task.dap import Problem
from poplar.task.opening import open_upload
from poplar.task.task import AggregatorConfig

MAX_WAIT = 30.0
_LISTED = 100
_ACCEPT = "collect --accept-dropped"
_BATCH = "/collections/{batch:[0-9]{1,18}}"


class LeaderServer:
    def __init__(
        self, config: AggregatorConfig, store: Store, workers: Workers, link: Link
    ) -> None:
        self.service = service = Service(config, store, workers, Leader)
        self._store = store
        self._forwarder = Forwarder(config.task, store, link)
        self._collection = Collection(service, link, self._forwarder)
        self._open = partial(open_upload, config.task, store.key)
        self._starting = asyncio.Lock()
        self._refusing = False
        self.loops: list[Loop] = [self._forwarder.run, self._collection.run]
        self.routes = [
            web.post("/reports", self._upload, name="upload"),
            web.get("/status", self._status, name="status"),
            web.post("/collections", self._start, name="collect"),
            web.get(_BATCH, self._watch, name="collection"),
            web.post(_BATCH + "/ack", self._acknowledge, name="ack"),
            web.post(_BATCH + "/abort", self._abort, name="abort"),
        ]
        backlog = service.metrics.gauge("unforwarded_reports", "Reports not yet at the helper")
        backlog.set_function(lambda: store.count - store.forwarded)
        waiting = service.metrics.gauge("waiting", "1 while forwarding or a collection is held up")
        loops = self._forwarder.retries, self._collection.retries
        waiting.set_function(lambda: any(retries.error for retries in loops))

    async def _upload(self, request: web.Request) -> web.Response:
        self.service.tokens.require(request, "upload")
        if not _is_upload(request.headers.get("Content-Type", "")):
            raise Problem(415, f"the media type must be {dap.UPLOAD_TYPE}", INVALID_MESSAGE)
        try:
            errors = await self.service.intake.take(request, self._open)
        except (ResourceError, DamageError) as error:
            if not self._refusing:
                log.error("refusing uploads: %s", error)
            self._refusing = True
            # The cause names paths, and clients are strangers.
            if isinstance(error, DamageError):
                raise Problem(500, "the leader's store is damaged") from None
            raise Problem(507, "the leader's disk is full or cannot be written") from None
        self._refusing = False
        self._forwarder.more.fire()
        if not errors:
            return web.Response()
        headers = {"Content-Type": dap.UPLOAD_ERRORS_TYPE}
        return web.Response(body=dap.encode_errors(errors), headers=headers)

    async def _status(self, request: web.Request) -> web.Response:
        self.service.tokens.require(request, "collector")
        store, task = self._store, self.service.task
        error = self._forwarder.retries.error or self._collection.retries.error
        error = error or await self._forwarder.probe()
        batches = [self._describe(batch) for batch in list(store.batches.values())[-_LISTED:]]
        pending, dropped = store.pending, store.pending_dropped
        closer, cure = self._collection.closer, batches[-1]["cure"] if batches else None
        needed, without_drops = closer.needed(dropped), closer.needed(0)
        if not cure and needed is None and without_drops and pending - dropped >= without_drops:
            cure = _ACCEPT
        fragile = warnings.fragile(task, pending - dropped)
        return web.json_response(
            {
                "pending": pending,
                "pending_dropped": dropped,
                "unforwarded": store.count - max(store.forwarded, store.first_pending),
                "helper_error": str(error) if error else None,
                "min_batch": task.min_batch,
                "needed": needed or without_drops,
                "account": asdict(store.account),
                "cure": cure,
                "warnings": [fragile] if fragile else [],
                "batches": batches,
            }
        )

    async def _start(self, request: web.Request) -> web.Response:
        self.service.tokens.require(request, "collector")
        store, collection = self._store, self._collection
        accept = request.query.get("accept_dropped") == "1"
        async with self._starting:
            batch = store.current
            if batch is None or batch.acknowledged or batch.state == State.REFUSED:
                start, stop = store.first_pending, store.count
                await asyncio.to_thread(collection.closer.choose, start, stop, accept)
                batch = await asyncio.to_thread(store.begin)
            if accept:
                collection.accept_drops(batch)
            collection.retry_now()
        return await self._show(batch)

    async def _watch(self, request: web.Request) -> web.Response:
        batch = self._batch(request)
        wait = request.query.get("wait", "0")
        if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", wait):
            raise Problem(400, "`wait` must be a number of seconds", INVALID_MESSAGE)
        if not batch.ended:
            await self._collection.changed.wait(min(float(wait), MAX_WAIT))
        return await self._show(self._store.batches[batch.id])

    async def _acknowledge(self, request: web.Request) -> web.Response:
        batch = self._batch(request)
        if not batch.ended:
            raise Problem(409, f"batch {batch.id} has not ended")
        if not batch.acknowledged:
            await asyncio.to_thread(self._store.update, batch.id, acknowledged=True)
        return web.Response(status=204)

    async def _abort(self, request: web.Request) -> web.Response:
        batch = self._batch(request)
        if not batch.ended:
            self._collection.abort(batch)
        return web.Response(status=202)

    def _batch(self, request: web.Request) -> BatchRecord:
        self.service.tokens.require(request, "collector")
        batch_id = int(request.match_info["batch"])
        if batch_id not in self._store.batches:
            raise Problem(404, f"there is no batch {batch_id}")
        return self._store.batches[batch_id]

    def _describe(self, batch: BatchRecord) -> dict[str, Any]:
        task, done = self.service.task, batch.state == State.DONE
        role = self.service.role if batch.state == State.RUNNING else None
        obstacle = None if batch.ended else self._collection.obstacle(batch)
        error = obstacle.error if obstacle else batch.error
        stalled = obstacle is not None and obstacle.stalled
        cure = _ACCEPT if isinstance(error, HeldError) else "abort"
        return {
            "id": batch.id,
            "state": batch.state,
            "closed": _rfc3339(batch.began),
            "acknowledged": batch.acknowledged,
            "reports": batch.reports,
            "dropped": batch.dropped if batch.closed else 0,
            "level": role.level if role else task.scheme.bits - 1 if done else 0,
            "progress": role.progress if role else float(done),
            "error": str(error) if error else None,
            "waited": obstacle.waited if obstacle else 0,
            "stalled": stalled,
            "cure": cure if stalled else None,
            "warnings": warnings.of_batch(task, batch),
        }

    async def _show(self, batch: BatchRecord) -> web.Response:
        described = self._describe(batch) | {"result": None}
        if batch.state != State.DONE:
            return web.json_response(described)

        def render() -> str:
            # Added here, so that the results which earlier releases stored have them too.
            origin = {"task": self.service.task.name, "batch": batch.id}
            origin |= {name: described[name] for name in ("closed", "dropped")}
            result = Result.from_dict(json.loads(self._store.result(batch)) | origin)
            return json.dumps(described | {"result": result.to_dict()})

        return web.json_response(text=await asyncio.to_thread(render))


def _rfc3339(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _is_upload(media_type: str) -> bool:
    """Allows the spaces, quotes, capitals and further parameters that RFC 9110 does."""
    given, wanted = re.sub(r'[\s"]', "", media_type.lower()).split(";"), dap.UPLOAD_TYPE.split(";")
    return given[0] == wanted[0] and wanted[1] in given
