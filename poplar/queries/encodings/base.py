"""What every encoding does, and what several have in common."""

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

    # The least `max_bytes` that is of any use, and a task's default.
    LEAST_SIZE, USUAL_SIZE = 0, 31

    # For users: what a string is, and what its row holds.
    MEANING: str
    LAYOUT: str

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
    """A prefix shows where its string ends, always after a whole symbol. Zeros follow."""

    SYMBOL_BITS = 8

    @abstractmethod
    def ended(self, prefixes: Rows, start: int, length: int) -> Flags:
        """Which prefixes of `length` bits show an end, given that their first `start` did not."""

    @abstractmethod
    def possible(self, prefixes: Rows, start: int, length: int, bits: int) -> Flags:
        """Which prefixes may start a string's row of `bits` bits, judged by what follows `start`.

        Their first `start` bits show no end. A few that start no string's row pass too.
        """


class Nested(Terminated):
    """Near values share a prefix, and some prefixes have names that people know."""

    # The length of every named prefix is a multiple of this.
    STEP: int

    @abstractmethod
    def name(self, prefix: bytes, length: int) -> str | None:
        """The name of this prefix of `length` bits, if it has one. No string is spelt the same."""


class Spelt(Terminated):
    """A string's symbols, then an `END` symbol that no string holds, then zeros."""

    END: int

    def ended(self, prefixes: Rows, start: int, length: int) -> Flags:
        ended = np.zeros(len(prefixes), np.bool_)
        for place in range(start // self.SYMBOL_BITS, length // self.SYMBOL_BITS):
            ended |= self.symbols(prefixes, place) == self.END
        return ended

    def possible(self, prefixes: Rows, start: int, length: int, bits: int) -> Flags:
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


class Padded(Encoding):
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


def as_rows(parts: Sequence[bytes], width: int) -> Rows:
    """The joined parts, cut into rows of `width` bytes."""
    return np.frombuffer(bytearray().join(parts), np.uint8).reshape(-1, width)
