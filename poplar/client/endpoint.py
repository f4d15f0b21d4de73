"""Blocking requests to one aggregator, repeated while it is away."""

import re
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any, TypeAlias, TypeVar, overload
from urllib.parse import unquote

from urllib3.connection import HTTPConnection, HTTPSConnection, ProxyConfig
from urllib3.exceptions import HTTPError
from urllib3.util import make_headers, parse_url

from poplar.client.attempt import Answer, Attempt, Request
from poplar.errors import DecodeError, PoplarError, ProtocolError
from poplar.task import links
from poplar.task.dap import Problem
from poplar.task.links import UnavailableError

T = TypeVar("T")
Waiting: TypeAlias = Callable[[UnavailableError], None]

# Seconds of silence that an attempt is allowed: when it is the only one, at least, and at most.
_ONLY_ATTEMPT, _SHORTEST, _LONGEST = 5.0, 0.5, 60.0


class BrokenAnswerError(UnavailableError, ProtocolError):
    """An answer was damaged on its way, or is not of this protocol."""


class HungUpError(UnavailableError):
    """The connection was closed on a request, without an answer."""


class UntrustedError(ProtocolError):
    """A server's certificate did not pass."""


class NoTlsError(ProtocolError):
    """A server with an https:// URL answered in the clear."""


class Endpoint:
    """Blocking requests to one aggregator.

    Each request has its own connection, so threads and forked processes may share an endpoint.
    Redirects are never followed: they would take the token elsewhere.

    `clock_offset` is by how many seconds, at least, the server's clock was ahead of ours in its
    last answer that had a date. It is negative for a clock that was behind.
    """

    def __init__(self, name: str, url: str, ca: str | None, token: str | None = None) -> None:
        self._address = links.address(url)
        self._proxy = links.proxy_for(url)
        self.name = f"the {name} at {links.route(url, self._proxy)}"
        self.clock_offset: float | None = None
        self._tls = links.client_context(ca) if self._address.secure else None
        # Servers let an aggregator's key be cached for a day, and an old key loses reports.
        self._headers = {"User-Agent": "poplar", "Cache-Control": "no-cache"}
        if token is not None:
            self._headers["Authorization"] = f"Bearer {links.bearer_token(token, 'the token')}"

    @overload
    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        media_type: str | None = None,
        *,
        patience: float,
        limit: int,
        waiting: Waiting | None = None,
        thinking: float = 0,
    ) -> bytes: ...

    @overload
    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        media_type: str | None = None,
        *,
        patience: float,
        limit: int,
        waiting: Waiting | None = None,
        thinking: float = 0,
        parse: Callable[[bytes], T],
    ) -> T: ...

    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        media_type: str | None = None,
        *,
        patience: float,
        limit: int,
        waiting: Waiting | None = None,
        thinking: float = 0,
        parse: Callable[[bytes], Any] = bytes,
    ) -> Any:
        """What `parse` makes of the answer's body, of at most `limit` bytes.

        A refusal raises Problem. Other failures send the same bytes again, with back-off, and
        raise UnavailableError after `patience` seconds without progress; 0 means one attempt.
        An answer has failed too if `parse` raises DecodeError or ProtocolError.

        `thinking` is how long the server may take by design before it answers. `waiting` hears
        of each failure that is about to be repeated, and may raise to prevent that.
        """
        headers = self._headers | ({"Content-Type": media_type} if media_type else {})
        if body:
            headers[links.CHECKSUM_HEADER] = links.checksum(body)
        request = Request(method, links.join(self._address.path, path), headers, body)
        delays = links.backoff()
        deadline, left = None, patience or _ONLY_ATTEMPT
        while True:
            attempt = Attempt(self._connection(), min(max(left, _SHORTEST), _LONGEST), thinking)
            try:
                return self._read(self._run(attempt, request, limit), limit, parse)
            except UnavailableError as error:
                # Only the first attempt moves the deadline, or endless failures would never end.
                deadline = deadline or attempt.progressed + patience
                left = deadline - time.monotonic()
                if left <= 0 or error.retry_after > left:
                    raise
                if waiting:
                    waiting(error)
                time.sleep(min(error.retry_after + next(delays), left))
                left = deadline - time.monotonic()

    def _connection(self) -> HTTPConnection:
        _, host, port, _ = self._address
        if self._tls is None:
            return HTTPConnection(host, port)
        if self._proxy is None:
            return HTTPSConnection(host, port, ssl_context=self._tls)
        proxy, url = links.address(self._proxy), parse_url(self._proxy)
        # The task's CA is for the aggregators alone.
        proxy_tls = links.client_context(None) if proxy.secure else None
        connection = HTTPSConnection(
            proxy.host,
            proxy.port,
            ssl_context=self._tls,
            proxy=url._replace(auth=None),
            proxy_config=ProxyConfig(proxy_tls, False, None, None),
        )
        login = make_headers(proxy_basic_auth=url.auth and unquote(url.auth, "latin-1"))
        connection.set_tunnel(host, port, login, "https" if proxy.secure else "http")
        return connection

    def _run(self, attempt: Attempt, request: Request, limit: int) -> Answer:
        sent = time.time()
        try:
            answer = attempt.run(request, limit)
        except (OSError, HTTPException, HTTPError, ValueError) as error:
            if not attempt.connected:
                raise self._unreachable(error.__cause__ or error) from None
            if isinstance(error, TimeoutError):
                raise UnavailableError(f"{self.name} did not answer in time") from None
            kind = UnavailableError if attempt.answered else HungUpError
            raise kind(f"{self.name} broke off its answer") from None
        with suppress(ValueError, OverflowError):
            # The date is rounded down, and was read at some time between the request and now.
            date = parsedate_to_datetime(answer.headers.get("Date", "")).timestamp()
            date += int(answer.headers.get("Age", 0))
            self.clock_offset = max(date - time.time(), min(0, date + 1 - sent))
        return answer

    def _unreachable(self, cause: BaseException) -> PoplarError:
        """Quotes only the system's own words: a library's can repeat a proxy's password."""
        if isinstance(cause, ssl.SSLCertVerificationError):
            return UntrustedError(
                f"the certificate of {self.name} is not trusted: {cause.verify_message}"
            )
        if isinstance(cause, ssl.SSLError) and cause.reason == "WRONG_VERSION_NUMBER":
            return NoTlsError(f"{self.name} does not speak TLS")
        reason = getattr(cause, "strerror", None) or "the connection failed"
        if isinstance(cause, TimeoutError):
            reason = "timed out"
        elif tunnel := re.match("Tunnel connection failed: ([0-9]{3})", str(cause)):
            reason = f"the proxy answered HTTP {tunnel[1]}"
            if not links.is_transient(int(tunnel[1])):
                return ProtocolError(f"cannot reach {self.name}: {reason}; check HTTPS_PROXY")
        return UnavailableError(f"cannot reach {self.name}: {reason}")

    def _read(self, answer: Answer, limit: int, parse: Callable[[bytes], T]) -> T:
        status, headers, body = answer
        succeeded = 200 <= status < 300
        if succeeded and len(body) > limit:
            raise BrokenAnswerError(f"{self.name} sent an answer of more than {limit:,} bytes")
        if (claimed := headers.get(links.CHECKSUM_HEADER)) and claimed != links.checksum(body):
            raise BrokenAnswerError(f"the answer of {self.name} was damaged on its way")
        if succeeded:
            try:
                return parse(body)
            except (DecodeError, ProtocolError) as error:
                raise BrokenAnswerError(
                    f"{self.name} did not answer as an aggregator: {error}"
                ) from None
        if status < 400:
            raise ProtocolError(f"{self.name} redirects (HTTP {status}): a task needs final URLs")
        problem = Problem.decode(status, body)
        if links.is_transient(status):
            retry_after = headers.get("Retry-After", "")
            seconds = int(retry_after) if re.fullmatch("[0-9]{1,9}", retry_after) else 0
            raise UnavailableError(f"{self.name} is unavailable: {problem}", seconds)
        if status == 404 and problem.detail == "HTTP 404":
            problem.detail += "; another service answers at that URL, or a proxy hides the path"
        # A released server calls a wrong token a missing one.
        what = " the token" if status == 401 and "Authorization" in self._headers else ""
        raise Problem(status, f"{self.name} refused{what}: {problem}", problem.type)
