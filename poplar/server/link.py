"""The leader's requests to the helper."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import closing, suppress
from typing import TypeVar

import aiohttp

from poplar.errors import DecodeError, PoplarError, ProtocolError
from poplar.server.exchange import (
    ANSWER,
    BINARY_TYPE,
    CHECKED_ANSWER,
    HEARTBEAT,
    IDLE,
    PIECE,
    REFUSAL,
    WORKING,
    pieces,
)
from poplar.server.waiting import Retries
from poplar.task import links
from poplar.task.dap import Problem
from poplar.task.links import CHECKSUM_HEADER, UnavailableError, checksum
from poplar.task.task import AggregatorConfig

T = TypeVar("T")

SILENCE = 6 * HEARTBEAT  # seconds without a byte moving, after which a request is sent again
_OVERDUE = HEARTBEAT + 1  # and after which the collector is told
# Our own helper gives these two for what will take an operator: a damaged store, or a full disk.
_LASTING = (500, 507)
_REFUSAL_SIZE = 1 << 16


class UnreachableError(UnavailableError):
    """No connection was made, so nothing in the request was the cause."""


class Link:
    def __init__(self, config: AggregatorConfig) -> None:
        task = config.task
        self._proxy = links.proxy_for(task.helper)
        self.name = f"the helper at {links.route(task.helper, self._proxy)}"
        self._base = links.join(task.helper, f"tasks/{task.name}/")
        self.configure(config)
        self._session = aiohttp.ClientSession(
            # Shorter than the helper's own, so that it never closes a connection as we reuse it.
            connector=aiohttp.TCPConnector(keepalive_timeout=IDLE / 2),
            timeout=aiohttp.ClientTimeout(total=None),  # by default, five minutes end any request
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=PIECE,
        )

    def configure(self, config: AggregatorConfig) -> None:
        """The token and the CA for the requests from now on."""
        self._tls = links.client_context(config.task.ca_for(1))
        # Not the session's headers, which aiohttp would also send to a proxy.
        self._headers = {
            "Authorization": f"Bearer {config.helper_token}",
            "Content-Type": BINARY_TYPE,
            "Accept-Encoding": "identity",
            "User-Agent": "poplar",
        }

    async def close(self) -> None:
        await self._session.close()

    async def send_until_answered(
        self,
        method: str,
        path: str,
        body: bytes,
        limit: int,
        retries: Retries,
        parse: Callable[[bytes], T],
        final: Collection[str | int] = (),
    ) -> T:
        """Send until `parse` takes the answer, or the refusal's type or status is `final`."""
        while True:
            try:
                value = parse(await self.send(method, path, body, limit, retries))
            except PoplarError as error:
                if isinstance(error, Problem) and (error.type in final or error.status in final):
                    retries.succeeded()
                    raise
                await retries.pause(self.explain(error, len(body)))
            else:
                retries.succeeded()
                return value

    def explain(self, error: PoplarError, size: int) -> PoplarError:
        """A failure to send `size` bytes, for an operator. Only an UnavailableError will pass."""
        if not isinstance(error, Problem):
            return error
        if error.status == 413:
            return PoplarError(f"{self.name}, or a proxy, refuses a body of {size:,} bytes")
        passing = links.is_transient(error.status) and error.status not in _LASTING
        return (UnavailableError if passing else PoplarError)(f"{self.name} refused: {error}")

    async def send(
        self, method: str, path: str, body: bytes, limit: int, retries: Retries | None = None
    ) -> bytes:
        """One attempt, for an answer of at most `limit` bytes. `retries` hears of a silence."""
        try:
            async with asyncio.timeout(SILENCE) as timeout:
                with closing(_Watchdog(timeout, self.name, retries)) as watchdog:
                    parts = await self._exchange(method, path, body, limit, watchdog)
            return self._unwrap(parts)
        except aiohttp.ClientConnectorCertificateError as error:
            cause = getattr(error.certificate_error, "verify_message", "")
            raise PoplarError(f"the certificate of {self.name} is not trusted: {cause}") from None
        except aiohttp.ClientConnectorSSLError as error:
            cause = getattr(error.os_error, "reason", "")
            raise PoplarError(f"TLS with {self.name} failed: {cause}") from None
        except aiohttp.ClientHttpProxyError as error:  # Its text has the proxy's password.
            kind = UnreachableError if links.is_transient(error.status) else PoplarError
            raise kind(f"cannot reach {self.name}: the proxy says HTTP {error.status}") from None
        except aiohttp.ClientConnectorError:
            raise UnreachableError(f"cannot reach {self.name}") from None
        except TimeoutError:
            raise UnavailableError(f"{self.name} is silent") from None
        except (aiohttp.ClientError, OSError):  # Their text can quote our headers.
            raise UnavailableError(f"{self.name} broke off its answer") from None

    async def _exchange(
        self, method: str, path: str, body: bytes, limit: int, watchdog: "_Watchdog"
    ) -> list[bytes]:
        async def stream() -> AsyncIterator[memoryview]:
            for piece in pieces(body):
                watchdog.feed()
                yield piece

        headers = {"Content-Length": str(len(body)), CHECKSUM_HEADER: checksum(body)}
        async with self._session.request(
            method,
            self._base + path,
            data=body if len(body) <= PIECE else stream(),
            headers=self._headers | headers,
            allow_redirects=False,
            proxy=self._proxy,
            ssl=self._tls,
        ) as response:
            if response.status != 200:
                document = await _start_of(response)
                self._verify(document, response.headers.get(CHECKSUM_HEADER))
                raise Problem.decode(response.status, document)
            parts: list[bytes] = []
            size = 0
            async for part in response.content.iter_any():
                watchdog.feed()
                if part := part if parts else part.lstrip(WORKING):
                    parts.append(part)
                    size += len(part)
                else:
                    watchdog.hear_heartbeat()
                if size > limit + _REFUSAL_SIZE:
                    raise ProtocolError(f"{self.name} sent more than {limit:,} bytes")
        return parts

    def _verify(self, data: bytes, expected: str | None) -> None:
        if expected is not None and expected != checksum(data):
            raise UnavailableError(f"an answer of {self.name} was damaged on its way")

    def _unwrap(self, parts: list[bytes]) -> bytes:
        if not parts:
            raise UnavailableError(f"{self.name} broke off its answer")
        kind, start = parts[0][:1], 1
        if kind == CHECKED_ANSWER:
            start += 4
            if len(parts[0]) < start:
                parts = [b"".join(parts)]
        data = b"".join((memoryview(parts[0])[start:], *parts[1:]))
        if kind == CHECKED_ANSWER:
            self._verify(data, parts[0][1:start].hex())
        if kind in (ANSWER, CHECKED_ANSWER):
            return data
        if kind == REFUSAL:
            with suppress(ValueError, LookupError, TypeError, OverflowError, RecursionError):
                raise Problem.decode(int(json.loads(data)["status"]), data)
        raise DecodeError(f"{self.name} sent an answer that is not of this protocol")


class _Watchdog:
    """Tells `retries` when no byte has moved for a while, and ends the request after SILENCE."""

    def __init__(self, timeout: asyncio.Timeout, name: str, retries: Retries | None) -> None:
        self._timeout, self._retries = timeout, retries
        self._silence = UnavailableError(f"{name} is silent")
        self._loop = asyncio.get_running_loop()
        self._alarm = self._loop.call_later(_OVERDUE, self._tell)

    def feed(self) -> None:
        with suppress(RuntimeError):  # The request has timed out or ended.
            self._timeout.reschedule(self._loop.time() + SILENCE)
            self._alarm.cancel()
            self._alarm = self._loop.call_later(_OVERDUE, self._tell)

    def hear_heartbeat(self) -> None:
        """The helper is at work on this request, whatever went wrong before."""
        if self._retries and not self._retries.stalled:
            self._retries.succeeded()

    def close(self) -> None:
        self._alarm.cancel()

    def _tell(self) -> None:
        if self._retries:
            self._retries.show(self._silence, _OVERDUE)


async def _start_of(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readexactly(_REFUSAL_SIZE)
    except asyncio.IncompleteReadError as end:
        return end.partial
