"""Blocking requests to one aggregator, repeated while it is away."""

import http.client
import re
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from urllib.parse import urlsplit

from poplar.errors import PoplarError, ProtocolError
from poplar.task.dap import Problem
from poplar.task.links import (
    UnavailableError,
    backoff,
    check_token,
    client_context,
    is_loopback,
    is_transient,
    join,
)


class Endpoint:
    """Blocking requests to one aggregator.

    Each request has its own connection, so threads and forked processes may share an endpoint.
    Redirects are never followed: they would take the token elsewhere.
    """

    def __init__(self, name: str, url: str, ca: str | None, token: str | None = None) -> None:
        self.name = f"the {name} at {url}"
        self._url = url
        self._headers = {"User-Agent": "poplar"}
        if token is not None:
            check_token(token, "the token")
            self._headers["Authorization"] = f"Bearer {token}"
        self._opener = urllib.request.OpenerDirector()
        parts = urlsplit(url)
        if parts.scheme == "http":
            self._opener.add_handler(urllib.request.HTTPHandler())
        else:
            self._opener.add_handler(urllib.request.HTTPSHandler(context=client_context(ca)))
            if not is_loopback(parts.hostname or ""):
                self._opener.add_handler(urllib.request.ProxyHandler())  # HTTPS_PROXY, NO_PROXY

    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        media_type: str | None = None,
        *,
        patience: float,
        limit: int,
        waiting: Callable[[UnavailableError], None] | None = None,
    ) -> bytes:
        """The body of the answer, at most `limit` bytes. A refusal raises Problem.

        Sends the same bytes again, with back-off, until `patience` seconds have passed; then raises
        UnavailableError. `waiting` hears of each failed attempt that will be repeated.
        """
        headers = self._headers | ({"Content-Type": media_type} if media_type else {})
        deadline = time.monotonic() + patience
        delays = backoff()
        while True:
            request = urllib.request.Request(join(self._url, path), body, headers, method=method)
            try:
                return self._attempt(request, min(max(deadline - time.monotonic(), 5), 60), limit)
            except UnavailableError as error:
                left = deadline - time.monotonic()
                if left <= 0 or error.retry_after > left:
                    raise
                if waiting:
                    waiting(error)
                time.sleep(min(error.retry_after + next(delays), left))

    def _attempt(self, request: urllib.request.Request, timeout: float, limit: int) -> bytes:
        try:
            with self._opener.open(request, timeout=timeout) as response:
                status = response.status
                if status >= 300:
                    limit = 1 << 16
                body = bytearray()
                while len(body) <= limit and (part := response.read(1 << 16)):
                    body += part
                # read(n) takes a connection that closes early for the end of the body.
                if len(body) <= limit and response.length:
                    raise http.client.IncompleteRead(b"")
                retry_after = response.headers.get("Retry-After", "")
        except (OSError, http.client.HTTPException) as error:
            raise self._failure(error) from None
        if 200 <= status < 300:
            if len(body) > limit:
                raise ProtocolError(f"{self.name} sent an answer of more than {limit:,} bytes")
            return bytes(body)
        if status < 400:
            raise ProtocolError(f"{self.name} redirects (HTTP {status}): a task needs final URLs")
        problem = Problem.decode(status, bytes(body))
        if is_transient(status):
            seconds = int(retry_after) if re.fullmatch("[0-9]{1,9}", retry_after) else 0
            raise UnavailableError(f"{self.name} is unavailable: {problem}", seconds)
        raise Problem(status, f"{self.name} refused: {problem}", problem.type)

    def _failure(self, error: Exception) -> PoplarError:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, ssl.SSLCertVerificationError):
            return ProtocolError(
                f"the certificate of {self.name} is not trusted: {cause.verify_message}"
            )
        if isinstance(cause, ssl.SSLError) and cause.reason == "WRONG_VERSION_NUMBER":
            return ProtocolError(f"{self.name} does not speak TLS")
        if isinstance(cause, http.client.HTTPException):
            return UnavailableError(f"{self.name} broke off its answer")
        reason = getattr(cause, "strerror", None) or cause
        return UnavailableError(f"cannot reach {self.name}: {reason}")
