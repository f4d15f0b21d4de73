"""The hash that stands for a long string in the tree (paper, appendix B)."""

import hashlib

from poplar.queries.encodings import Rows, as_rows
from poplar.queries.steps import Hit

BITS = 256
SIZE = BITS // 8


def digest(row: bytes) -> bytes:
    """The hash of an encoded string. Rows of one width differ before their trailing zeros."""
    return hashlib.sha256(b"poplar string 1\0" + row.rstrip(b"\0")).digest()


def digests(rows: Rows) -> Rows:
    return as_rows([digest(row.tobytes()) for row in rows], SIZE)


def unrecovered(hashed: bytes, count: int, problem: str) -> Hit:
    """The result for a heavy hash whose string is not known."""
    return Hit(f"<hash {hashed.hex()}>", count, problem)
