"""Domain names."""

import re
from collections.abc import Sequence

import numpy as np

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Rows, Terminated, as_rows


class Domain(Terminated):
    """Six bits a character: its place in the alphabet. Zero ends the name."""

    SYMBOL_BITS, END = 6, 0
    _ALPHABET = b"\0*-.0123456789_abcdefghijklmnopqrstuvwxyz"
    _CODES = bytes.maketrans(_ALPHABET, bytes(range(len(_ALPHABET))))
    _LETTERS = _ALPHABET.ljust(256, b"\0")
    _STRAY = re.compile(r"[^*\-.0-9_a-zA-Z]")

    def _canonical(self, value: str) -> str:
        if stray := self._STRAY.search(value):
            advice = "" if stray[0].isascii() else "; give international names in their xn-- form"
            raise InputError(
                f"character {stray.start() + 1} cannot be in a domain "
                f"(letters, digits and . - _ * can){advice}"
            )
        return value.lower()

    def size(self, value: str) -> int:
        return max(0, (6 * len(value) + 7) // 8 - 1)

    def capacity(self, bits: int) -> int:
        return bits // 6

    def may_follow(self, prefixes: Rows, place: int, low: Rows, high: Rows) -> Flags:
        return low < len(self._ALPHABET)

    def too_long(self, value: str, max_bytes: int) -> str:
        return (
            f"the domain has {len(value):,} characters, which take {self.size(value):,} bytes, "
            f"and the limit is {max_bytes:,} ({(max_bytes + 1) * 8 // 6:,} characters)"
        )

    def pack(self, values: Sequence[str], width: int) -> Rows:
        groups = (width + 2) // 3  # of four characters in three bytes
        codes = [v.encode().translate(self._CODES).ljust(4 * groups, b"\0") for v in values]
        a, b, c, d = as_rows(codes, 4).T
        packed = np.stack([a << 2 | b >> 4, b << 4 | c >> 2, c << 6 | d], axis=1)
        return packed.reshape(len(values), 3 * groups)[:, :width].astype(np.uint8, order="C")

    def unpack(self, row: bytes) -> str | None:
        x, y, z = as_rows([row, bytes(-len(row) % 3)], 3).T
        codes = np.stack([x >> 2, x << 4 | y >> 4, y << 2 | z >> 6, z], axis=1) & 63
        name = codes.tobytes().rstrip(b"\0").translate(self._LETTERS)
        return None if b"\0" in name or 6 * len(name) > 8 * len(row) else name.decode()
