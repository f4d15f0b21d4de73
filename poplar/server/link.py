"""The leader's requests to the helper, and how it waits when they fail."""

import asyncio
import json
from collections.abc import AsyncIterator, Collection
from contextlib import suppress

import aiohttp

from poplar.errors import PoplarError, ProtocolError
from poplar.server.exchange import (
    ANSWER,
    BINARY_TYPE,
    HEARTBEAT,
    IDLE,
    PIECE,
    REFUSAL,
    WORKING,
    log,
    pieces,
)
from poplar.task import links
from poplar.task.dap import Problem
from poplar.task.links import UnavailableError
from poplar.task.task import AggregatorConfig

SILENCE = 6 * HEARTBEAT  # seconds without a byte moving, after which a request is sent again
_PASSING = (408, 429, 502, 503, 504)


class Signal:
    """Wakes those who are waiting at that moment."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    async def wait(self, seconds: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._event.wait()


class Trouble:
    """Why a job is not getting on, and its pauses between attempts."""

    def __init__(self, job: str) -> None:
        self.error: PoplarError | None = None
        self._job = job
        self._logged: str | None = None
        self._delays = links.backoff()
        self._hurry = Signal()

    @property
    def stalled(self) -> bool:
        """Whether it will take an operator, and not just time."""
        return self.error is not None and not isinstance(self.error, UnavailableError)

    async def pause(self, error: Exception, seconds: float | None = None) -> None:
        self.error = error if isinstance(error, PoplarError) else PoplarError("internal error")
        if str(self.error) != self._logged:
            self._logged = str(self.error)
            trace = None if error is self.error else error
            log.warning("%s waits: %s", self._job, self.error, exc_info=trace)
        await self._hurry.wait(seconds or next(self._delays))

    def hurry(self) -> None:
        """Try again now, and forget the error unless it comes again."""
        self.error = None
        self._hurry.fire()

    def over(self) -> None:
        if self._logged:
            log.info("%s goes on", self._job)
            self._delays = links.backoff()
        self.error = self._logged = None


class Link:
    def __init__(self, config: AggregatorConfig) -> None:
        task = config.task
        self._name = f"the helper at {task.helper}"
        self._base = links.join(task.helper, f"tasks/{task.name}/v1/")
        self._session = aiohttp.ClientSession(
            # Shorter than the helper's own, so that it never closes a connection as we reuse it.
            connector=aiohttp.TCPConnector(
                ssl=links.client_context(task.ca), keepalive_timeout=IDLE / 2
            ),
            headers={
                "Authorization": f"Bearer {config.helper_token}",
                "Content-Type": BINARY_TYPE,
                "Accept-Encoding": "identity",
                "User-Agent": "poplar",
            },
            timeout=aiohttp.ClientTimeout(total=None),  # by default, five minutes end any request
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )

    async def close(self) -> None:
        await self._session.close()

    async def insist(
        self,
        method: str,
        path: str,
        body: bytes,
        limit: int,
        trouble: Trouble,
        final: Collection[str] = (),
    ) -> bytes:
        """Send until the helper answers, or refuses with a Problem of a `final` type."""
        while True:
            try:
                data = await self._attempt(method, path, body, limit)
            except Problem as problem:
                if problem.type in final:
                    raise
                kind = UnavailableError if problem.status in _PASSING else PoplarError
                await trouble.pause(kind(f"{self._name} refused: {problem}"))
            except PoplarError as error:
                await trouble.pause(error)
            else:
                trouble.over()
                return data

    async def _attempt(self, method: str, path: str, body: bytes, limit: int) -> bytes:
        clock = asyncio.get_running_loop().time
        watchdog = asyncio.timeout(SILENCE)

        def alive() -> None:
            with suppress(RuntimeError):  # it has fired already
                watchdog.reschedule(clock() + SILENCE)

        async def stream() -> AsyncIterator[memoryview]:
            for piece in pieces(body):
                alive()
                yield piece

        parts: list[bytes] = []
        size = 0
        try:
            async with (
                watchdog,
                self._session.request(
                    method,
                    self._base + path,
                    data=body if len(body) <= PIECE else stream(),
                    headers={"Content-Length": str(len(body))},
                    allow_redirects=False,
                ) as response,
            ):
                if response.status != 200:
                    raise Problem.decode(response.status, await _start_of(response))
                async for part in response.content.iter_any():
                    alive()
                    if part := part if parts else part.lstrip(WORKING):
                        parts.append(part)
                        size += len(part)
                    if size > limit + PIECE:  # a refusal fits too
                        raise ProtocolError(f"{self._name} sent more than {limit:,} bytes")
        except aiohttp.ClientConnectorCertificateError as error:
            cause = getattr(error.certificate_error, "verify_message", "")
            raise PoplarError(f"the certificate of {self._name} is not trusted: {cause}") from None
        except aiohttp.ClientConnectorSSLError as error:
            cause = getattr(error.os_error, "reason", "")
            raise PoplarError(f"TLS with {self._name} failed: {cause}") from None
        except aiohttp.ClientConnectorError:
            raise UnavailableError(f"cannot reach {self._name}") from None
        except TimeoutError:
            raise UnavailableError(f"{self._name} has been silent for {SILENCE:.0f} s") from None
        except (aiohttp.ClientError, OSError):  # their text can quote our headers
            raise UnavailableError(f"{self._name} broke off its answer") from None
        return self._unwrap(parts)

    def _unwrap(self, parts: list[bytes]) -> bytes:
        if not parts:
            raise UnavailableError(f"{self._name} broke off its answer")
        kind, data = parts[0][:1], b"".join((parts[0][1:], *parts[1:]))
        if kind == ANSWER:
            return data
        if kind == REFUSAL:
            with suppress(ValueError, LookupError, TypeError, OverflowError, RecursionError):
                raise Problem.decode(int(json.loads(data)["status"]), data)
        raise ProtocolError(f"{self._name} sent an answer that is not of this protocol")


async def _start_of(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readexactly(1 << 16)
    except asyncio.IncompleteReadError as end:
        return end.partial
