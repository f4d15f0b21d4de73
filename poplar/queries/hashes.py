"""The hash that stands for a long string in the tree (paper, appendix B)."""

import hashlib
from collections.abc import Iterable

from poplar.queries.encodings import Encoding, Rows, as_rows
from poplar.queries.steps import Hit

BITS = 256
SIZE = BITS // 8


def digest(row: bytes) -> bytes:
    """The hash of an encoded string. Rows of one width differ before their trailing zeros."""
    return hashlib.sha256(b"poplar string 1\0" + row.rstrip(b"\0")).digest()


def layout(encoding: Encoding) -> str:
    """`digest`, for users."""
    return (
        'SHA-256 of "poplar string 1", a zero byte, and the string\'s row without its last zero '
        f"bytes (the row is {encoding.LAYOUT})"
    )


def of_strings(encoding: Encoding, values: Iterable[str]) -> Rows:
    rows = (encoding.pack([value], encoding.size(value) + 1).tobytes() for value in values)
    return as_rows([digest(row) for row in rows], SIZE)


def unrecovered(hashed: bytes, count: int, problem: str) -> Hit:
    """The result for a heavy hash whose string is not known."""
    return Hit(f"<hash {hashed.hex()}>", count, problem)
