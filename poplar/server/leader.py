"""The leader's server: uploads from clients, and status and collections for the collector."""

import asyncio
import json
import re
import time
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, ClassVar

import numpy as np
from aiohttp import web

from poplar.errors import ResourceError
from poplar.protocol.roles import Leader
from poplar.queries.result import Result
from poplar.server import warnings
from poplar.server.closer import HeldError
from poplar.server.collection import Collection
from poplar.server.exchange import INVALID_BATCH_SIZE, INVALID_MESSAGE, log
from poplar.server.forwarder import Forwarder
from poplar.server.link import Link
from poplar.server.service import Loop, Route, Service, Shared
from poplar.store.batches import BatchRecord, State
from poplar.store.records import DamageError
from poplar.store.store import Store
from poplar.task import dap
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig

MAX_WAIT = 30.0
_LISTED = 100
_ACCEPT = "collect --accept-dropped"
_BATCH = "/collections/{batch:[0-9]{1,18}}"


class LeaderServer:
    def __init__(self, config: AggregatorConfig, store: Store, shared: Shared, link: Link) -> None:
        self.service = service = Service(config, store, shared, Leader)
        self._store, self._link = store, link
        self._forwarder = Forwarder(config.task, store, link)
        self._collection = Collection(service, link, self._forwarder)
        self._starting = asyncio.Lock()
        self._refusing = False
        self.loops: list[Loop] = [self._forwarder.run, self._collection.run]
        if config.task.keep:
            self.loops.append(self._collection.schedule.expire_results)

    def configure(self, config: AggregatorConfig) -> None:
        self.service.configure(config)
        self._link.configure(config)
        self._collection.retry_now()

    def gauges(self) -> dict[str, float]:
        loops = self._forwarder.retries, self._collection.retries
        return self.service.gauges() | {
            "unforwarded_reports": self._store.count - self._store.forwarded,
            "waiting": any(retries.error for retries in loops),
            "held_up": any(retries.stalled for retries in loops),
        }

    async def _upload(self, request: web.Request) -> web.Response:
        self.service.tokens.require(request, "upload")
        if not _is_upload(request.headers.get("Content-Type", "")):
            raise Problem(415, f"the media type must be {dap.UPLOAD_TYPE}", INVALID_MESSAGE)
        try:
            errors = await self.service.intake.take(request, self.service.open)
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
        held = needed is None and without_drops and pending - dropped >= without_drops
        if held and not cure and not task.windows:
            cure = _ACCEPT
            error = error or HeldError(
                f"the helper did not open {dropped:,} of {pending:,} reports, "
                "so no string could reach the threshold"
            )
        fragile, unforwarded = (
            warnings.fragile(task, pending - dropped),
            store.count - store.forwarded,
        )
        if task.windows:
            needed, fragile = self._collection.schedule.spans.needed(1), None
        return web.json_response(
            {
                "pending": pending,
                "pending_dropped": dropped,
                "unforwarded": unforwarded if task.windows else min(unforwarded, pending),
                "helper_error": str(error) if error else None,
                "min_batch": task.min_batch,
                "needed": needed or without_drops,
                "account": asdict(store.account),
                "cure": cure,
                "warnings": [fragile] if fragile else [],
                "retired": self.service.config.retired,
                "next_closing": self._next_closing(),
                "oldest_batch": next(iter(store.batches), None),
                "batches": batches,
            }
        )

    def _next_closing(self) -> str | None:
        windows = self.service.task.windows
        return _rfc3339(windows.closes(windows.first_open(time.time()))) if windows else None

    async def _start(self, request: web.Request) -> web.Response:
        self.service.tokens.require(request, "collector")
        store, collection = self._store, self._collection
        accept = request.query.get("accept_dropped") == "1"
        async with self._starting:
            batch = store.current
            if store.windowed:
                batch = store.last_closed if batch and batch.state == State.REFUSED else batch
                if batch is None:
                    collection.retry_now()
                    raise Problem(
                        400,
                        "this task collects each window by itself, and has no batch yet; the next "
                        f"window closes at {self._next_closing()}",
                        INVALID_BATCH_SIZE,
                    )
            elif (
                batch is None or batch.acknowledged or batch.expired or batch.state == State.REFUSED
            ):
                pending, query = (
                    np.arange(store.first_pending, store.count),
                    self.service.task.query,
                )
                await asyncio.to_thread(collection.closer.choose, pending, accept, query)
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
        return await self._show(self._batch(request))

    async def _acknowledge(self, request: web.Request) -> web.Response:
        batch = self._batch(request)
        if not batch.ended:
            raise Problem(409, f"batch {batch.id} has not ended")
        if not batch.acknowledged:
            with suppress(KeyError):  # It has expired meanwhile.
                await asyncio.to_thread(self._store.update, batch.id, acknowledged=True)
        return web.Response(status=204)

    async def _abort(self, request: web.Request) -> web.Response:
        batch = self._batch(request)
        if not batch.ended:
            self._collection.abort(batch)
        return web.Response(status=202)

    ROUTES: ClassVar[list[Route]] = [
        ("POST", "/reports", "upload", _upload),
        ("GET", "/status", "status", _status),
        ("POST", "/collections", "collect", _start),
        ("GET", _BATCH, "collection", _watch),
        ("POST", _BATCH + "/ack", "ack", _acknowledge),
        ("POST", _BATCH + "/abort", "abort", _abort),
    ]

    def _batch(self, request: web.Request) -> BatchRecord:
        self.service.tokens.require(request, "collector")
        batch_id = int(request.match_info["batch"])
        if batch_id not in self._store.batches:
            raise Problem(404, f"there is no batch {batch_id}, or it has expired")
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
            "window": self._window(batch),
            "expired": batch.expired,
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

    def _window(self, batch: BatchRecord) -> dict[str, str] | None:
        if not (batch.windows and (windows := self.service.task.windows)):
            return None
        start, end = (_rfc3339(number * windows.every) for number in batch.windows)
        return {"start": start, "end": end}

    async def _show(self, batch: BatchRecord) -> web.Response:
        described = self._describe(batch) | {"result": None}
        if batch.state != State.DONE or batch.expired:
            return web.json_response(described)

        def render() -> str:
            if (stored := self._store.result(batch)) is None:
                return json.dumps(described | {"expired": True})
            # Added here, so that the results which earlier releases stored have them too.
            origin = {"task": self.service.task.name, "batch": batch.id}
            origin |= {name: described[name] for name in ("closed", "window", "dropped")}
            result = Result.from_dict(json.loads(stored) | origin)
            return json.dumps(described | {"result": result.to_dict()})

        return web.json_response(text=await asyncio.to_thread(render))


def _rfc3339(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _is_upload(media_type: str) -> bool:
    """Allows the spaces, quotes, capitals and further parameters that RFC 9110 does."""
    given, wanted = re.sub(r'[\s"]', "", media_type.lower()).split(";"), dap.UPLOAD_TYPE.split(";")
    return given[0] == wanted[0] and wanted[1] in given
