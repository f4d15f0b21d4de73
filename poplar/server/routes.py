"""Leads each request to its task. The routes are fixed, and the tasks behind them can change."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from poplar.server import cors
from poplar.server.exchange import (
    BINARY_TYPE,
    UNRECOGNIZED_TASK,
    current_task,
    problem_of,
    refusal,
)
from poplar.server.helper import HelperServer
from poplar.server.host import Host
from poplar.server.leader import LeaderServer
from poplar.task import dap, links
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig

_BASE = "/{base:(?:.*/)?}"  # the path of a server's URL in a task


def application(host: Host) -> web.Application:
    app = web.Application(middlewares=[_guard(host)])
    for name, show in (("healthz", _health), ("metrics", _scrape), ("hpke_config", _key)):
        app.router.add_get(_BASE + name, partial(show, host), name=name)
    for role, kind in (("leader", LeaderServer), ("helper", HelperServer)):
        for method, path, name, handler in kind.ROUTES:
            add = app.router.add_get if method == "GET" else partial(app.router.add_route, method)
            lead = partial(_lead, host, kind, handler)
            add(_BASE + "tasks/{task}" + path, lead, name=f"{role}.{name}")
    for method, path, name in (
        ("GET", "hpke_config", "hpke_config_preflight"),
        ("POST", "tasks/{task}/reports", "upload_preflight"),
    ):
        app.router.add_options(_BASE + path, partial(cors.preflight, method), name=name)
    return app


def _base(config: AggregatorConfig) -> str:
    return unquote(urlsplit(config.task.url(config.agg_id)).path).rstrip("/") + "/"


def _require_base(host: Host, request: web.Request, *also: str) -> None:
    if "/" + request.match_info["base"] not in (*also, *map(_base, host.configs.values())):
        raise web.HTTPNotFound


async def _health(host: Host, request: web.Request) -> web.Response:
    _require_base(host, request, "/")
    return web.Response(text="ok\n")


async def _scrape(host: Host, request: web.Request) -> web.Response:
    _require_base(host, request, "/")
    body = generate_latest(host.shared.metrics.registry)
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


async def _key(host: Host, request: web.Request) -> web.Response:
    _require_base(host, request)
    cache = f"max-age={host.key_cache_seconds}"
    return web.Response(
        body=dap.encode_configs([host.shared.keys.pairs[0].config]),
        headers={"Content-Type": dap.CONFIG_LIST_TYPE, "Cache-Control": cache},
    )


async def _lead(
    host: Host,
    kind: type,
    handler: Callable[[Any, web.Request], Awaitable[web.StreamResponse]],
    request: web.Request,
) -> web.StreamResponse:
    name = request.match_info["task"]
    if (config := host.configs.get(name)) is None:
        _require_base(host, request)
        raise Problem(404, "this server has no such task", UNRECOGNIZED_TASK)
    if name in host.failed:
        raise Problem(500, "this server cannot open the task's store: its log has the cause")
    if (served := host.served.get(name)) is None:
        raise Problem(503, "the task is starting")
    if _base(config) != "/" + request.match_info["base"] or not isinstance(served.server, kind):
        raise web.HTTPNotFound
    current_task.set(name)
    handling = asyncio.current_task()
    assert handling
    served.requests.append(handling)
    try:
        return await handler(served.server, request)
    finally:
        served.requests.remove(handling)


def _guard(host: Host) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A stranger's words must not become a label, of which there would be no end.
        config = host.configs.get(request.match_info.get("task", ""))
        try:
            response = await handler(request)
        except web.HTTPException as error:
            response = refusal(Problem(error.status, error.reason), None)
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        except Exception as error:
            response = refusal(problem_of(error), config.task.id if config else None)
        if isinstance(response, web.Response) and response.content_type != BINARY_TYPE:
            body = response.body if isinstance(response.body, bytes) else b""
            response.headers[links.CHECKSUM_HEADER] = links.checksum(body)
        if not request.content.is_eof():
            response.force_close()
        route = (request.match_info.route.name or "other").rpartition(".")[2]
        response.headers.update(cors.headers_for(route))
        task = config.task.name if config else ""
        host.shared.metrics.requests.labels(task, route, response.status).inc()
        return response

    return guard
