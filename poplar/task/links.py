"""The rules of every link: which URLs are allowed, TLS, proxies, and when to try again."""

import hashlib
import ipaddress
import random
import re
import ssl
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

from zlib_ng.zlib_ng import crc32

from poplar.errors import InputError, PoplarError

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_URL = re.compile(r"[A-Za-z0-9._~:/\[\]!$&'()*+,;=%-]{1,2000}")  # RFC 3986, less "?", "#" and "@"
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750, section 2.1


# TLS ends at a proxy, which can damage a body. A body that comes with this header must match it.
CHECKSUM_HEADER = "Poplar-CRC32"


def checksum(body: bytes | memoryview) -> str:
    """The value of CHECKSUM_HEADER for a body."""
    return f"{crc32(body):08x}"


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


def _host(url: str) -> str | None:
    """The host of a well-formed base URL."""
    try:
        parts = urlsplit(url)
        valid = _URL.fullmatch(url) and parts.scheme in ("http", "https") and parts.port != 0
        host = parts.hostname if valid else None
        (host or "").encode("idna")
    except ValueError:
        return None
    return host


def check_url(url: str, name: str, allow_http: bool) -> None:
    """Refuse a base URL that is malformed, or that would carry tokens in the clear."""
    if not (host := _host(url)):
        # The URL is not repeated: it may hold a password.
        raise InputError(
            f"the {name}'s URL must look like https://HOST[:PORT][/PATH], in ASCII, "
            "with no user name, query or fragment"
        )
    if urlsplit(url).scheme == "http" and not (allow_http or is_loopback(host)):
        raise InputError(
            f"the {name}'s URL {url} is plain HTTP and not on loopback: use https, or create "
            "the task with --allow-http if a proxy encrypts the link"
        )


class Address(NamedTuple):
    """Where a valid base URL leads. Two spellings of one place are equal."""

    secure: bool
    host: str
    port: int
    path: str


def address(url: str) -> Address:
    parts = urlsplit(url)
    secure = parts.scheme == "https"
    port = parts.port or (443 if secure else 80)
    return Address(secure, parts.hostname or "", port, parts.path.rstrip("/"))


def bearer_token(token: object, name: str) -> str:
    """A token that can go in an Authorization header, without the line end that its file gave."""
    text = token.lstrip("\ufeff").strip() if isinstance(token, str) else None
    if text == "":
        raise InputError(f"{name} is empty")
    if text is None or not _TOKEN.fullmatch(text):
        raise InputError(f"{name} is not a valid bearer token")
    return text


def join(base: str, path: str) -> str:
    """The URL of a resource under an aggregator's base URL."""
    return f"{base.rstrip('/')}/{path.lstrip('/')}"


def certificates(pem: str) -> str:
    """Only the certificates in PEM text, so that a private key beside them is never passed on."""
    found = "".join(block + "\n" for block in _CERTIFICATE.findall(pem))
    client_context(found)
    return found


def fingerprints(pem: str) -> list[str]:
    """The SHA-256 of each certificate, as `openssl x509 -fingerprint -sha256` writes it."""
    blocks = map(ssl.PEM_cert_to_DER_cert, _CERTIFICATE.findall(pem))
    return [hashlib.sha256(block).digest().hex(":").upper() for block in blocks]


@lru_cache(maxsize=256)  # The system's roots take megabytes, and a server has many tasks.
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


def proxy_for(url: str) -> str | None:
    """The proxy that HTTPS_PROXY and NO_PROXY choose for a URL, as scheme://[user:password@]host.

    It can hold a password, so messages name it through `route`. Plain HTTP never goes to a proxy,
    which would see the token.
    """
    (secure, host, port, _), setting = address(url), getproxies().get("https", "").strip()
    if not setting or not secure or is_loopback(host) or proxy_bypass(f"{host}:{port}"):
        return None
    scheme, _, rest = setting.partition("://") if "://" in setting else ("http", "", setting)
    # A password often has a "/", "#" or "@" that should have been escaped.
    credentials, _, place = rest.rpartition("@")
    scheme, place = scheme.lower(), place.partition("/")[0]
    if not _host(f"{scheme}://{place}"):
        raise InputError("HTTPS_PROXY must look like http[s]://[USER:PASSWORD@]HOST[:PORT]")
    if not credentials:
        return f"{scheme}://{place}"
    user, _, password = credentials.partition(":")
    user, password = (quote(unquote(part), safe="", errors="replace") for part in (user, password))
    return f"{scheme}://{user}:{password}@{place}"


def route(url: str, proxy: str | None) -> str:
    """How a message names a server's URL and the proxy on the way, without its credentials."""
    return f"{url} through the proxy {urlsplit(proxy).netloc.rpartition('@')[2]}" if proxy else url


def backoff(first: float = 0.1, longest: float = 5.0) -> Iterator[float]:
    """Endless doubling delays, with jitter so that clients do not all return at once."""
    while True:
        yield random.SystemRandom().uniform(first / 2, first)
        first = min(2 * first, longest)


def is_transient(status: int) -> bool:
    """Whether the same request may succeed later."""
    return status in (408, 429) or status >= 500
