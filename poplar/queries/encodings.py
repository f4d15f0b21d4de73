"""Maps between users' strings and rows of bytes.

A string of up to `max_bytes` packed bytes becomes a row of `max_bytes + 1`, so that there is always
room to mark its end. No two strings share a row, and a row of all ones is no string's.

In some encodings a prefix of a row shows that the string has ended, and then the search can skip
the padding. Those are the `Terminated` ones.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poplar.errors import InputError
from poplar.queries.steps import Hit

Rows = NDArray[np.uint8]
Flags = NDArray[np.bool_]


class BadValue(InputError):
    """One of many strings cannot be used. The message never holds the string: it is a secret."""

    def __init__(self, noun: str, position: int, cause: str) -> None:
        super().__init__(noun, position, cause)
        self.noun, self.position, self.cause = noun, position, cause

    def __str__(self) -> str:
        return f"{self.noun} {self.position}: {self.cause}"


class Encoding(ABC):
    """One map. All but `canonical` take strings that are canonical already."""

    def canonical(self, value: object) -> str:
        """The form in which the string is counted and shown, or an `InputError`."""
        if not isinstance(value, str):
            raise InputError(f"expected a string, not {type(value).__name__}")
        return self._canonical(str(value))

    @abstractmethod
    def _canonical(self, value: str) -> str: ...

    @abstractmethod
    def size(self, value: str) -> int:
        """The least `max_bytes` that holds the string."""

    @abstractmethod
    def pack(self, values: Sequence[str], width: int) -> Rows:
        """One row of `width` bytes for each string. Every string must fit."""

    @abstractmethod
    def unpack(self, row: bytes) -> str | None:
        """The string whose row this is, if there is one."""

    def too_long(self, value: str, max_bytes: int) -> str:
        return f"the string takes {self.size(value):,} bytes, and the limit is {max_bytes:,}"

    def hit(self, row: bytes, count: int) -> Hit:
        """The result for a row that clients voted for, whether or not it is a string's."""
        if (value := self.unpack(row)) is not None:
            return Hit(value, count)
        escaped = row.rstrip(b"\0").decode("latin-1").encode("unicode_escape").decode()
        return Hit(f"<invalid {escaped}>", count, "not a valid string in this encoding")


class Terminated(Encoding):
    """A string's symbols, then an `END` symbol that no string holds, then zeros."""

    SYMBOL_BITS: int
    END: int

    def ended(self, prefixes: Rows, start: int, length: int) -> Flags:
        """Which prefixes of `length` bits show an end, given that their first `start` did not."""
        ended = np.zeros(len(prefixes), np.bool_)
        for place in range(start // self.SYMBOL_BITS, length // self.SYMBOL_BITS):
            ended |= self.symbols(prefixes, place) == self.END
        return ended

    def possible(self, prefixes: Rows, start: int, length: int, bits: int) -> Flags:
        """Which prefixes may start a string's row of `bits` bits, judged by what follows `start`.

        Their first `start` bits show no end. A few that start no string's row pass too.
        """
        size, possible = self.SYMBOL_BITS, np.ones(len(prefixes), np.bool_)
        for place in range(start // size, -(-length // size)):
            # The least and the greatest symbol that the bits so far allow.
            low = self.symbols(prefixes, place)
            high = low | np.uint8((1 << max(0, (place + 1) * size - length)) - 1)
            fits = self.may_follow(prefixes, place, low, high)
            if place >= self.capacity(bits):
                fits &= (low <= self.END) & (high >= self.END)
            if place:
                fits = np.where(self.symbols(prefixes, place - 1) == self.END, low == 0, fits)
            possible &= fits
        return possible

    @abstractmethod
    def capacity(self, bits: int) -> int:
        """The most symbols that a string has in a row of so many bits."""

    @abstractmethod
    def may_follow(self, prefixes: Rows, place: int, low: Rows, high: Rows) -> Flags:
        """Whether each prefix's string could go on, or end, with a symbol in its range."""

    def symbols(self, prefixes: Rows, place: int) -> Rows:
        """The symbol in this place of each prefix. Bits outside a prefix are read as zeros."""
        symbols = np.zeros(len(prefixes), np.uint16)
        at, skipped = divmod(place * self.SYMBOL_BITS, 8)
        for column in (at, at + 1):
            symbols <<= 8
            if 0 <= column < prefixes.shape[1]:
                symbols |= prefixes[:, column]
        return (symbols << skipped >> 16 - self.SYMBOL_BITS).astype(np.uint8)


class _Padded(Encoding):
    """Whole bytes, then 01 00 00 ..."""

    @abstractmethod
    def encode(self, value: str) -> bytes: ...

    @abstractmethod
    def decode(self, data: bytes) -> str | None: ...

    def size(self, value: str) -> int:
        return len(self.encode(value))

    def pack(self, values: Sequence[str], width: int) -> Rows:
        return as_rows([(self.encode(v) + b"\1").ljust(width, b"\0") for v in values], width)

    def unpack(self, row: bytes) -> str | None:
        data = row.rstrip(b"\0")
        return self.decode(data[:-1]) if data.endswith(b"\1") else None


class _Text(_Padded):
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


class _TerminatedText(_Text, Terminated):
    """U+0001 is written as C0, which UTF-8 never uses, so the first 01 ends the string."""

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


class _Hex(_Padded):
    _STRAY = re.compile(r"[^0-9a-fA-F]")

    def _canonical(self, value: str) -> str:
        if stray := self._STRAY.search(value):
            raise InputError(f"character {stray.start() + 1} is not a hex digit")
        if len(value) % 2:
            raise InputError(f"hex needs an even number of digits, not {len(value):,}")
        return value.lower()

    def encode(self, value: str) -> bytes:
        return bytes.fromhex(value)

    def decode(self, data: bytes) -> str:
        return data.hex()


class Raw(_Hex):
    """Hex of exactly `bits` bits, with no padding: the paper's workload, for `poplar demo`."""

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def _canonical(self, value: str) -> str:
        value = super()._canonical(value)
        if len(value) != (self._bits + 7) // 8 * 2 or int(value[-2:], 16) % (1 << -self._bits % 8):
            raise InputError(f"the string must be {self._bits} bits, with unused bits zero")
        return value

    def size(self, value: str) -> int:
        return len(value) // 2 - 1

    def pack(self, values: Sequence[str], width: int) -> Rows:
        return as_rows([bytes.fromhex("".join(values))], width)

    def unpack(self, row: bytes) -> str:
        return row.hex()


class _Domain(Terminated):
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


def as_rows(parts: Sequence[bytes], width: int) -> Rows:
    """The joined parts, cut into rows of `width` bytes."""
    return np.frombuffer(bytearray().join(parts), np.uint8).reshape(-1, width)


ENCODINGS: dict[str, Encoding] = {"text": _Text(), "hex": _Hex(), "domain": _Domain()}
# What stands in for each of those that has a form whose padding can be skipped.
TERMINATED: dict[str, Terminated] = {"text": _TerminatedText(), "domain": _Domain()}
