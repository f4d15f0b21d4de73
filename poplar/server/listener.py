"""Accepts connections up to a limit. aiohttp has none, and sees none until TLS is set up."""

import asyncio
import resource
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from poplar.errors import InputError
from poplar.server.exchange import IDLE, log
from poplar.server.metrics import Metrics

MAX_CONNECTIONS = 1024
_OTHER_FILES = 256
_TASK_FILES = 16_384  # more, if the system allows: a task holds five files open, and a socket
_UNREAD = 60  # seconds for which a peer may leave our bytes unread


def bind(host: str, port: int) -> socket.socket:
    try:
        # IPv4 first, as that is where "localhost" leads most clients.
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        listener = socket.create_server(
            address, family=family, backlog=MAX_CONNECTIONS, dualstack_ipv6=host == "::"
        )
    except (OSError, OverflowError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"cannot listen on {host}:{port}: {reason}") from None
    listener.setblocking(False)
    return listener


def allowed_connections() -> int:
    """Raise the limit on open files if need be, so that connections cannot starve the store."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_CONNECTIONS + _OTHER_FILES + _TASK_FILES
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return MAX_CONNECTIONS
    soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with suppress(ValueError, OSError):  # macOS has a lower limit than the one that it names.
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = min(max(soft - _OTHER_FILES, soft // 2), MAX_CONNECTIONS)
    if allowed < MAX_CONNECTIONS:
        log.warning("the limit on open files allows only %d connections", allowed)
    return allowed


async def accept(
    listener: socket.socket,
    protocol: Callable[[], asyncio.Protocol],
    tls: Callable[[], ssl.SSLContext | None],
    metrics: Metrics,
    limit: int,
) -> None:
    """Hand connections to `protocol` until cancelled. Those over the limit are closed at once."""
    loop = asyncio.get_running_loop()
    sockets: list[socket.socket] = []
    timeout = IDLE if tls() else None

    async def adopt(connection: socket.socket) -> None:
        try:
            # asyncio does this only for sockets that were made with the protocol number of TCP.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNREAD * 1000)
        except OSError:
            connection.close()
            return
        with suppress(OSError):  # a failed handshake; the transport closes the socket
            await loop.connect_accepted_socket(
                protocol,
                connection,
                ssl=tls(),
                ssl_handshake_timeout=timeout,
                ssl_shutdown_timeout=timeout,
            )

    async with asyncio.TaskGroup() as handshakes:
        while True:
            await asyncio.sleep(0)  # sock_accept does not yield while connections are waiting
            try:
                connection, _ = await loop.sock_accept(listener)
            except ConnectionError:
                continue
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                await asyncio.sleep(1)
                continue
            if len(sockets) >= limit:
                sockets = [held for held in sockets if held.fileno() >= 0]
            if len(sockets) >= limit:
                connection.close()
                metrics.refused_connections.inc()
            else:
                sockets.append(connection)
                handshakes.create_task(adopt(connection))
