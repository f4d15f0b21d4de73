"""Maps between users' strings and rows of bytes.

A string of up to `max_bytes` packed bytes becomes a row of `max_bytes + 1`, so that there is always
room to mark its end. No two strings share a row, and a row of all ones is no string's.

In some encodings a prefix of a row shows that the string has ended, and then the search can skip
the padding. Those are the `Terminated` ones.
"""

from poplar.queries.encodings.base import BadValue, Encoding, Flags, Rows, Terminated, as_rows
from poplar.queries.encodings.domain import Domain
from poplar.queries.encodings.hex import Hex, Raw
from poplar.queries.encodings.text import TerminatedText, Text

__all__ = [
    "ENCODINGS",
    "TERMINATED",
    "BadValue",
    "Encoding",
    "Flags",
    "Raw",
    "Rows",
    "Terminated",
    "as_rows",
]

ENCODINGS: dict[str, Encoding] = {"text": Text(), "hex": Hex(), "domain": Domain()}
# What stands in for each of those that has a form whose padding can be skipped.
TERMINATED: dict[str, Terminated] = {"text": TerminatedText(), "domain": Domain()}
