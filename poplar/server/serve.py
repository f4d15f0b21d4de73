"""Runs a server: its socket, its data folder and its tasks, until it is told to stop."""

import asyncio
import gc
import logging
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from poplar.cluster.workers import ClusterWorkers
from poplar.errors import InputError, PoplarError, ResourceError
from poplar.server import listener, routes
from poplar.server.exchange import IDLE, PIECE, current_task, log
from poplar.server.host import Host
from poplar.server.metrics import Reading
from poplar.server.service import Shared
from poplar.server.settings import Settings
from poplar.server.workers import LocalWorkers, Workers
from poplar.store.data import DataFolder
from poplar.task import links
from poplar.task.windows import DAY

KEY_LIFETIME = 7 * DAY
_GRACE = 2.0  # seconds for requests to finish at a stop; aiohttp may wait for it twice
_LINGER = 2.0  # seconds for which a refused body is discarded, so that its sender sees the refusal


def serve(
    read: Callable[[], Settings],
    data: Path,
    *,
    listen: tuple[str, int] | None = None,
    behind_proxy: bool = False,
    threads: int = 1,
    memory: int | None = None,
    ray: str | None = None,
    ray_workers: int | None = None,
    key_lifetime: float = KEY_LIFETIME,
) -> None:
    """Serve until SIGTERM or SIGINT. `read` is called now, and at each SIGHUP."""
    if not (settings := read()).configs:
        raise InputError("there is no task to serve: a folder must hold a task's .toml file")
    host, port = _address(settings, listen, behind_proxy)
    with (
        closing(DataFolder(data)) as folder,
        listener.bind(host, port) as bound,
        ExitStack() as stack,
    ):
        workers: Workers
        if ray is None:
            workers = LocalWorkers(threads, memory)
        else:
            cluster = ClusterWorkers(threads, memory, ray, ray_workers)
            workers = stack.enter_context(closing(cluster))
        log.addFilter(_name_the_task)
        gc.freeze()  # uploads set off collections, which need not walk all that was imported
        asyncio.run(_Server(read, settings).run(folder, workers, key_lifetime, bound))
    log.info("stopped")


def _address(
    settings: Settings, listen: tuple[str, int] | None, behind_proxy: bool
) -> tuple[str, int]:
    urls = [urlsplit(config.task.url(config.agg_id)) for config in settings.configs]
    places = {(u.hostname or "", u.port or (443 if u.scheme == "https" else 80)) for u in urls}
    if not listen and len(places) > 1:
        raise InputError("the tasks' URLs name several hosts or ports: give --listen HOST:PORT")
    host, port = listen or places.pop()
    if not (settings.tls or behind_proxy or links.is_loopback(host)):
        raise InputError(
            f"plain HTTP on {host} would expose the tokens: give --tls-cert and --tls-key, "
            "or --behind-proxy if a proxy does the TLS"
        )
    for url in urls:
        if not (listen or behind_proxy) and bool(settings.tls) != (url.scheme == "https"):
            remedy = "leave out" if settings.tls else "give"
            raise InputError(f"the task's URL is {url.geturl()}: {remedy} --tls-cert and --tls-key")
    return host, port


class _Server:
    def __init__(self, read: Callable[[], Settings], settings: Settings) -> None:
        self._read, self._settings = read, settings
        self._reload_failed = False

    async def run(
        self, folder: DataFolder, workers: Workers, key_lifetime: float, bound: socket.socket
    ) -> None:
        stop, reload, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, reload.set)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)

        async with AsyncExitStack() as stack:
            host = Host(folder, Shared(workers, folder.keys), key_lifetime)
            stack.push_async_callback(host.close)
            most = listener.allowed_connections()
            await host.apply(self._settings.configs)
            if not host.served:
                raise next(iter(host.failed.values()))
            _log_failures(host)
            try:
                await host.age_keys()
            except ResourceError:  # A full disk must not keep a server from starting.
                if not folder.keys.pairs:
                    raise
            metrics = host.shared.metrics
            metrics.watch(lambda: self._readings(host))
            leads = any(config.agg_id == 0 for config in self._settings.configs)
            runner = web.AppRunner(
                routes.application(host),
                access_log=None,  # it would tie each client's address to the time of its report
                logger=_protocol_log(),
                auto_decompress=False,
                # A leader's buffers stay small, since strangers send it bodies.
                read_bufsize=1 << 16 if leads else PIECE,
                keepalive_timeout=IDLE,
                lingering_time=_LINGER,
                shutdown_timeout=_GRACE,
            )
            await runner.setup()
            assert runner.server
            async with asyncio.TaskGroup() as group:
                accept = listener.accept(
                    bound, runner.server, lambda: self._settings.tls, metrics, most
                )
                work = accept, host.rotate_keys(), host.retry_failed(), self._reload(host, reload)
                loops = [group.create_task(each) for each in work]
                tls = "with" if self._settings.tls else "without"
                log.info("listening on %s port %d %s TLS", *bound.getsockname()[:2], tls)
                await stop.wait()
                for each in loops:
                    each.cancel()
                await asyncio.wait(loops)
                await host.halt()
                bound.close()
                await runner.cleanup()  # uploads that have arrived are still committed and answered

    async def _reload(self, host: Host, wanted: asyncio.Event) -> None:
        while await wanted.wait():
            wanted.clear()
            try:
                settings = await asyncio.to_thread(self._read)
                await asyncio.to_thread(settings.check_renewal, self._settings)
                await host.apply(settings.configs)
            except Exception as error:
                ours = isinstance(error, PoplarError)
                cause, trace = (error, None) if ours else ("internal error", error)
                log.error("keeping the old settings: %s", cause, exc_info=trace)
                self._reload_failed = True
            else:
                self._settings, self._reload_failed = settings, False
                _log_failures(host)
                log.info("reloaded: tasks served: %d", len(host.served))

    def _readings(self, host: Host) -> Iterator[Reading]:
        yield Reading("reload_failed", self._reload_failed)
        if self._settings.expiry is not None:
            yield Reading("certificate_expiry_timestamp_seconds", self._settings.expiry)
        yield from host.readings()


def _log_failures(host: Host) -> None:
    for name, error in host.failed.items():
        until = "mended" if isinstance(error, ResourceError) else "mended and SIGHUP sent"
        log.error("cannot serve task %s, until that is %s: %s", name, until, error)


def _name_the_task(record: logging.LogRecord) -> bool:
    if name := current_task.get():
        record.msg = f"task {name[:8]}: {record.msg}"
    return True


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
