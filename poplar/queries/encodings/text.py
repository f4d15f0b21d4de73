"""Any text, in UTF-8 and NFC."""

import unicodedata

import numpy as np

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Padded, Rows, Spelt


class Text(Padded):
    MEANING = "any text"
    LAYOUT = "its UTF-8 in NFC, then the byte 01, then zeros"

    def _canonical(self, value: str) -> str:
        if value.isascii():
            return value
        try:
            value.encode()
        except UnicodeEncodeError as error:
            raise InputError(
                f"character {error.start + 1} is a lone surrogate, which UTF-8 cannot hold"
            ) from None
        return unicodedata.normalize("NFC", value)

    def encode(self, value: str) -> bytes:
        return value.encode()

    def decode(self, data: bytes) -> str | None:
        # NFC is not checked here, so that the result does not depend on the Unicode version.
        try:
            return data.decode()
        except UnicodeDecodeError:
            return None


class TerminatedText(Text, Spelt):
    """U+0001 is written as C0, which UTF-8 never uses, so the first 01 ends the string."""

    LAYOUT = "its UTF-8 in NFC with C0 for each byte 01, then the byte 01, then zeros"
    SYMBOL_BITS, END = 8, 1

    def capacity(self, bits: int) -> int:
        return bits // 8 - 1

    def may_follow(self, prefixes: Rows, place: int, low: Rows, high: Rows) -> Flags:
        # From C2, E0 and F0 up, a byte starts a character of two, three and four bytes.
        one, two, three = (self.symbols(prefixes, place - back) for back in (1, 2, 3))
        inside = (one >= 0xC2) | (two >= 0xE0) | (three >= 0xF0)
        starts = (low < 0x80) | ((high >= 0xC0) & (low <= 0xF4))
        return np.where(inside, (high >= 0x80) & (low < 0xC0), starts)

    def encode(self, value: str) -> bytes:
        return value.encode().replace(b"\1", b"\xc0")

    def decode(self, data: bytes) -> str | None:
        return None if b"\1" in data else super().decode(data.replace(b"\xc0", b"\1"))
