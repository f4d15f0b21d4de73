"""Maps between users' strings and rows of bytes.

A string of up to `max_bytes` packed bytes becomes a row of `max_bytes + 1`, so that there is always
room to mark its end. No two strings share a row, and a row of all ones is no string's.

In some encodings a prefix of a row shows that the string has ended, and then the search can skip
the padding. Those are the `Terminated` ones. The `Nested` ones also have prefixes worth reporting.
"""

from poplar.queries.encodings.base import (
    BadValue,
    Encoding,
    Flags,
    Nested,
    Rows,
    Terminated,
    as_rows,
)
from poplar.queries.encodings.domain import Domain
from poplar.queries.encodings.geo import Geo
from poplar.queries.encodings.hex import Hex, Raw
from poplar.queries.encodings.ip import Ip
from poplar.queries.encodings.text import TerminatedText, Text
from poplar.queries.encodings.url import Url

__all__ = [
    "ENCODINGS",
    "NESTED",
    "TERMINATED",
    "BadValue",
    "Encoding",
    "Flags",
    "Nested",
    "Raw",
    "Rows",
    "Terminated",
    "as_rows",
]

NESTED: dict[str, Nested] = {"url": Url(), "ip": Ip(), "geo": Geo()}
ENCODINGS: dict[str, Encoding] = {"text": Text(), "hex": Hex(), "domain": Domain(), **NESTED}
# What stands in for each of those that has a form whose padding can be skipped.
TERMINATED: dict[str, Terminated] = {"text": TerminatedText(), "domain": Domain(), **NESTED}
