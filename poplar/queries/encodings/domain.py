"""Domain names. An international one is counted in its xn-- form."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from ada_url import URL

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Rows, Spelt, as_rows

_STRAY = re.compile(r"[^*\-.0-9_a-zA-Z\x80-\U0010ffff]")
_DOTS = re.compile("[.\u3002\uff0e\uff61]")
_CONVERTED = re.compile(r"([\-0-9_a-z]+)\.a")


def to_ascii(name: str) -> str:
    """The name in lower case, with each international label as browsers send it (UTS 46).

    Labels are converted one by one, and only if they must be. Parsers of URLs differ on whole
    names: on `*`, on a faulty xn-- label, and on labels that run in opposite directions.
    """
    if stray := _STRAY.search(name):
        raise InputError(
            f"character {stray.start() + 1} cannot be in a domain (letters, digits and . - _ * can)"
        )
    if name.isascii():
        return name.lower()
    labels = enumerate(_DOTS.split(name), 1)
    return ".".join(text.lower() if text.isascii() else _convert(text, n) for n, text in labels)


def _convert(label: str, number: int) -> str:
    # Unicode 15.1 changed a capital sharp s from "ss" to a small one.
    label = label.replace("\u1e9e", "\xdf")
    # With a last label of its own, a number is not read as an address.
    with suppress(ValueError):
        if converted := _CONVERTED.fullmatch(URL(f"https://{label}.a").hostname):
            return converted[1]
    raise InputError(f"label {number} of the domain is not a valid international name")


class Domain(Spelt):
    """Six bits a character: its place in the alphabet. Zero ends the name."""

    MEANING = "a domain name"
    LAYOUT = "6 bits a character, which are its place from 1 in *-.0-9_a-z, then zeros"
    SYMBOL_BITS, END = 6, 0
    _ALPHABET = b"\0*-.0123456789_abcdefghijklmnopqrstuvwxyz"
    _CODES = bytes.maketrans(_ALPHABET, bytes(range(len(_ALPHABET))))
    _LETTERS = _ALPHABET.ljust(256, b"\0")

    def _canonical(self, value: str) -> str:
        return to_ascii(value)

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
