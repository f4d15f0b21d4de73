"""URLs, without their credentials, query and fragment.

The WHATWG URL standard reads the port, the path and any address. Its parsers differ on what they
escape, so the last word on that is ours.
"""

import re
from urllib.parse import quote

from ada_url import URL

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Nested, Padded, Rows, Spelt
from poplar.queries.encodings.domain import to_ascii

# Each is written as one byte, which saves some 50 levels of work and noise.
_SCHEMES = {"https://": "\2", "http://": "\3", "wss://": "\4", "ws://": "\5", "ftp://": "\6"}
_SPELT_OUT = {ord(code): scheme for scheme, code in _SCHEMES.items()}

# As the standard does, drop spaces and controls at the ends, and line breaks and tabs anywhere.
_SPACES = "".join(map(chr, range(0x21)))
_BREAKS = dict.fromkeys(b"\t\n\r")
_PARTS = re.compile(
    r"(?:(?P<scheme>[a-zA-Z][a-zA-Z0-9+.-]*):/+|//+)?(?P<credentials>[^/?#]*@)?"
    r"(?P<host>\[[0-9a-fA-F:.]*\]|[^/?#:]*)(?P<port>[^/?#]*)(?P<path>[^?#]*)"
)
_ADDRESS = re.compile(r"\[[0-9a-fA-F:.]*\]|(.*\.)?([0-9]+|0x[0-9a-f]*)\.?")
# What stands for itself in a path, besides letters, digits and - . _ ~. A `*` marks a prefix.
_PLAIN = "!$&'()+,/:;=@"
_ESCAPE = re.compile("%([0-9a-fA-F]{2})?")
_WRITTEN = re.compile(r"[\2-\6]?[*\-.0-9:\[\]_a-z]*/[!$-)+-;=@-Z_a-z~]*")


class Url(Padded, Spelt, Nested):
    """A byte for any scheme, then the rest in ASCII. A named prefix ends in a slash."""

    MEANING = "a web address with its path, but without credentials, query and fragment"
    LAYOUT = "a byte for any scheme, the rest in ASCII, then the byte 01, then zeros"
    USUAL_SIZE, END, STEP = 127, 1, 8

    def _canonical(self, value: str) -> str:
        parts = _PARTS.match(value.strip(_SPACES).translate(_BREAKS).replace("\\", "/"))
        assert parts  # Every part may be empty.
        scheme = f"{parts['scheme'].lower()}://" if parts["scheme"] else ""
        if scheme and scheme not in _SCHEMES:
            raise InputError("a URL's scheme must be https, http, wss, ws or ftp")
        only_path = parts.start("path") == 0 and bool(parts["path"])
        if not parts["host"] and not only_path:
            raise InputError("a URL needs a host, or a path that starts with /")
        try:
            host = parts["host"] and _host(parts["host"])
        except (InputError, ValueError):
            raise InputError("the URL's host is neither a domain nor an address") from None
        try:
            path = _ESCAPE.sub(_escape, quote(parts["path"], _PLAIN + "%"))
        except UnicodeEncodeError:
            raise InputError("the URL has a lone surrogate, which UTF-8 cannot hold") from None
        if not re.fullmatch("(:[0-9]{0,5})?", parts["port"]) or int(parts["port"][1:] or 0) >> 16:
            raise InputError("the URL's port is not a number from 0 to 65535")
        url = URL(f"{scheme or 'https://'}a{parts['port']}{path}")
        if only_path:
            return "/" + url.pathname.lstrip("/")  # Two slashes would start a host.
        return scheme + host + (url.port and f":{url.port}") + url.pathname

    def encode(self, value: str) -> bytes:
        scheme = next((scheme for scheme in _SCHEMES if value.startswith(scheme)), "")
        return (_SCHEMES.get(scheme, "") + value.removeprefix(scheme)).encode()

    def decode(self, data: bytes) -> str | None:
        # Little is checked, so that the result does not depend on the parser's version.
        written = data.decode("latin-1")
        valid = _WRITTEN.fullmatch(written) and not written.startswith(tuple(_SCHEMES))
        return written.translate(_SPELT_OUT) if valid else None

    def capacity(self, bits: int) -> int:
        return bits // 8 - 1

    def may_follow(self, prefixes: Rows, place: int, low: Rows, high: Rows) -> Flags:
        printable = (high > 0x20) & (low < 0x7F)
        return printable | (high >= self.END) & (low <= (self.END if place else max(_SPELT_OUT)))

    def name(self, prefix: bytes, length: int) -> str | None:
        start = self.decode(prefix) if prefix.endswith(b"/") else None
        return start and start + "*"


def _host(text: str) -> str:
    host = text if _ADDRESS.fullmatch(text) and ":" in text else to_ascii(text)
    return URL(f"https://{host}").hostname if _ADDRESS.fullmatch(host) else host


def _escape(found: re.Match[str]) -> str:
    """One spelling for each escape (RFC 3986, section 6.2.2). A stray % is escaped itself."""
    return quote(bytes.fromhex(found[1] or "25"), safe="")
