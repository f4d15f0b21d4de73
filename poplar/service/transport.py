"""The rules of every link: which URLs are allowed, how TLS is checked, and when to try again."""

import http.client
import ipaddress
import random
import re
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import urlsplit

from poplar.errors import InputError, PoplarError, ProtocolError
from poplar.service.dap import Problem

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_URL = re.compile(r"[A-Za-z0-9._~:/\[\]!$&'()*+,;=%-]{1,2000}")  # RFC 3986, less "?", "#" and "@"
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750, section 2.1


class UnavailableError(PoplarError):
    """A server gave no final answer. It may or may not have acted on the request."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


def is_loopback(host: str) -> bool:
    """Whether a host name or address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_url(url: str, name: str, allow_http: bool) -> None:
    """Refuse a base URL that is malformed, or that would carry tokens in the clear."""
    try:
        parts = urlsplit(url)
        valid = _URL.fullmatch(url) and parts.scheme in ("http", "https") and parts.port != 0
        host = parts.hostname if valid else None
        (host or "").encode("idna")
    except ValueError:
        host = None
    if not host:
        # The URL is not repeated: it may hold a password.
        raise InputError(
            f"the {name}'s URL must look like https://HOST[:PORT][/PATH], in ASCII, "
            "with no user name, query or fragment"
        )
    if parts.scheme == "http" and not (allow_http or is_loopback(host)):
        raise InputError(
            f"the {name}'s URL {url} is plain HTTP and not on loopback: use https, or create "
            "the task with --allow-http if a proxy encrypts the link"
        )


def check_token(token: str, name: str) -> None:
    """Refuse a token that cannot go in an Authorization header."""
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise InputError(f"{name} is not a valid bearer token")


def join(base: str, path: str) -> str:
    """The URL of a resource under an aggregator's base URL."""
    return f"{base.rstrip('/')}/{path.lstrip('/')}"


def certificates(pem: str) -> str:
    """Only the certificates in PEM text, so that a private key beside them is never passed on."""
    found = "".join(block + "\n" for block in _CERTIFICATE.findall(pem))
    client_context(found)
    return found


def client_context(ca: str | None) -> ssl.SSLContext:
    """Checks the chain and the host name: against `ca` (PEM) alone, or else the system's roots."""
    if ca is None:
        return ssl.create_default_context()
    # Given an empty `cadata`, create_default_context would trust the system's roots.
    if not _CERTIFICATE.search(ca):
        raise InputError("the CA holds no certificate in PEM form")
    try:
        return ssl.create_default_context(cadata=ca)
    except (ssl.SSLError, TypeError, ValueError):
        raise InputError("the CA holds a certificate that cannot be read") from None


def server_context(certificate: Path, key: Path) -> ssl.SSLContext:
    """TLS 1.2 or later, with this chain and its unencrypted key."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password, OpenSSL would wait for one on the terminal.
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(
            f"{certificate} and {key} are not a PEM certificate and its unencrypted key"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {certificate} or {key}: {error.strerror}") from None
    return context


def backoff(first: float = 0.1, longest: float = 5.0) -> Iterator[float]:
    """Endless doubling delays, with jitter so that clients do not all return at once."""
    while True:
        yield random.SystemRandom().uniform(first / 2, first)
        first = min(2 * first, longest)


def is_transient(status: int) -> bool:
    """Whether the same request may succeed later."""
    return status in (408, 429) or status >= 500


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
