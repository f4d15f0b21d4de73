"""Runs one aggregator: its socket, its store and its routes, until it is told to stop."""

import asyncio
import gc
import logging
import signal
import socket
import ssl
from contextlib import AsyncExitStack, ExitStack, closing
from pathlib import Path
from urllib.parse import unquote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from poplar.cluster.workers import ClusterWorkers
from poplar.errors import InputError
from poplar.server import listener
from poplar.server.exchange import (
    BINARY_TYPE,
    IDLE,
    PIECE,
    UNRECOGNIZED_TASK,
    log,
    problem_of,
    refusal,
)
from poplar.server.helper import HelperServer
from poplar.server.leader import LeaderServer
from poplar.server.link import Link
from poplar.server.workers import LocalWorkers, Workers
from poplar.store.store import ROLES, Store
from poplar.task import dap, links
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig

_GRACE = 2.0  # seconds for requests to finish at a stop; aiohttp may wait for it twice
_LINGER = 2.0  # seconds for which a refused body is discarded, so that its sender sees the refusal


def serve(
    config: AggregatorConfig,
    data: Path,
    *,
    listen: tuple[str, int] | None = None,
    tls: tuple[Path, Path] | None = None,
    behind_proxy: bool = False,
    threads: int = 1,
    memory: int | None = None,
    ray: str | None = None,
    ray_workers: int | None = None,
) -> None:
    """Serve until SIGTERM or SIGINT. `tls` is a certificate chain and its key."""
    url = urlsplit(_own_url(config))
    host, port = listen or (url.hostname or "", url.port or (443 if url.scheme == "https" else 80))
    context = links.server_context(*tls) if tls else None
    if not (tls or behind_proxy or links.is_loopback(host)):
        raise InputError(
            f"plain HTTP on {host} would expose the tokens: give --tls-cert and --tls-key, "
            "or --behind-proxy if a proxy does the TLS"
        )
    if not (listen or behind_proxy) and bool(tls) != (url.scheme == "https"):
        remedy = "leave out" if tls else "give"
        raise InputError(f"the task's URL is {url.geturl()}: {remedy} --tls-cert and --tls-key")
    with (
        closing(Store(data, config.task, config.agg_id)) as store,
        listener.bind(host, port) as bound,
        ExitStack() as stack,
    ):
        workers: Workers
        if ray is None:
            workers = LocalWorkers(config, store.scratch, threads, memory)
        else:
            cluster = ClusterWorkers(config, store.scratch, threads, memory, ray, ray_workers)
            workers = stack.enter_context(closing(cluster))
        gc.freeze()  # uploads set off collections, which need not walk all that was imported
        asyncio.run(_run(config, store, workers, bound, context))
    log.info("stopped")


def _own_url(config: AggregatorConfig) -> str:
    return config.task.helper if config.agg_id else config.task.leader


async def _run(
    config: AggregatorConfig,
    store: Store,
    workers: Workers,
    bound: socket.socket,
    tls: ssl.SSLContext | None,
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
        server: LeaderServer | HelperServer
        if config.agg_id:
            server = HelperServer(config, store, workers)
        else:
            link = Link(config)
            stack.push_async_callback(link.close)
            server = LeaderServer(config, store, workers, link)
        service = server.service
        stack.callback(service.close)
        runner = web.AppRunner(
            _application(server),
            access_log=None,  # it would tie each client's address to the time of its report
            logger=_protocol_log(),
            auto_decompress=False,
            # The leader's buffers stay small, since strangers can open many connections to it.
            read_bufsize=PIECE if config.agg_id else 1 << 16,
            keepalive_timeout=IDLE,
            lingering_time=_LINGER,
            shutdown_timeout=_GRACE,
        )
        await runner.setup()
        assert runner.server
        async with asyncio.TaskGroup() as group:
            commits = group.create_task(service.intake.run())
            loops = [group.create_task(run()) for run in (service.erase_leftovers, *server.loops)]
            loops.append(
                group.create_task(listener.accept(bound, runner.server, tls, service.metrics))
            )
            host, port = bound.getsockname()[:2]
            log.info(
                "%s of task %s listening on %s port %d %s TLS, with %d pending reports",
                *(ROLES[config.agg_id], config.task.name, host, port),
                *("with" if tls else "without", store.pending),
            )
            await stop.wait()
            service.stopping = True
            for loop in loops:
                loop.cancel()
            service.cancel()
            await asyncio.wait(loops)
            bound.close()
            await runner.cleanup()  # uploads that have arrived are still committed and answered
            commits.cancel()


def _protocol_log() -> logging.Logger:
    """A logger for aiohttp that drops exceptions' text: its parser quotes the offending header."""

    def redact(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        record.msg, record.args = "a connection failed: %s", (type(error).__name__,)
        record.exc_info = None
        return error is not None

    logger = log.getChild("http")
    logger.filters = [redact]
    return logger


def _application(server: LeaderServer | HelperServer) -> web.Application:
    service = server.service
    task, metrics = service.task, service.metrics
    configs = dap.encode_configs([service.store.key.config])

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def scrape(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(metrics.registry), headers=headers)

    async def hpke_config(_: web.Request) -> web.Response:
        headers = {"Content-Type": dap.CONFIG_LIST_TYPE, "Cache-Control": "max-age=86400"}
        return web.Response(body=configs, headers=headers)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        named = request.match_info.get("task")
        try:
            if named not in (None, task.name):
                raise Problem(404, "this server has no such task", UNRECOGNIZED_TASK)
            response = await handler(request)
        except web.HTTPException as error:
            response = refusal(Problem(error.status, error.reason), None)
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        except Exception as error:
            response = refusal(problem_of(error), task.id if named == task.name else None)
        if isinstance(response, web.Response) and response.content_type != BINARY_TYPE:
            body = response.body if isinstance(response.body, bytes) else b""
            response.headers[links.CHECKSUM_HEADER] = links.checksum(body)
        if not request.content.is_eof():
            response.force_close()
        metrics.requests.labels(request.match_info.route.name or "other", response.status).inc()
        return response

    application = web.Application(middlewares=[guard])
    router = application.router
    base = unquote(urlsplit(_own_url(service.config)).path).rstrip("/")
    for path, show in (("/healthz", health), ("/metrics", scrape)):
        router.add_get(path, show, name=path[1:])
        if base:
            router.add_get(base + path, show)
    router.add_get(base + "/hpke_config", hpke_config, name="hpke_config")
    under = base + "/tasks/{task}"
    router.add_routes(
        web.route(r.method, under + r.path, r.handler, **r.kwargs) for r in server.routes
    )
    return application
