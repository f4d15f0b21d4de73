"""How many clients make a string heavy, in exact arithmetic."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

from poplar.errors import InputError

# The digits and the exponent are bounded, as `Fraction("1e999999999")` would not return.
_FORM = re.compile(
    r"(?P<number>[+-]?(?:(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][+-]?\d{1,2})?"
    r"|\d{1,40}/[1-9]\d{0,39}))\s*(?P<percent>%?)",
    re.ASCII,
)
_FORMS = "a count (50), a percentage (0.1%) or a fraction (0.001)"
_AUTO = "auto"


@dataclass(frozen=True)
class Threshold:
    """A count of clients, a share of the batch, or "auto". Make one with `parse`."""

    amount: Fraction
    relative: bool

    @classmethod
    def parse(cls, given: object) -> Self:
        """Read a number or its text. `1` is one client, and `1.0` is all of them.

        A float is read as the decimal that it prints as: the double nearest to 0.07 is a little
        more than 0.07, and would ask for 8 clients out of 100.
        """
        if (text := str(given).strip()) == _AUTO:
            return cls(Fraction(0), relative=False)
        threshold = cls._read(text)
        if not _FORM.fullmatch(str(threshold)):  # A task's files could not be read back.
            raise InputError("the threshold takes more than 40 digits to write out")
        return threshold

    @classmethod
    def _read(cls, text: str) -> Self:
        if not (match := _FORM.fullmatch(text)):
            raise InputError(f"the threshold must be {_FORMS}, or {_AUTO}, not {text[:40]!r}")
        amount = Fraction(match["number"])
        if amount <= 0:
            raise InputError(f"the threshold must be more than zero, not {text}")
        if match["percent"]:
            if amount > 100:
                raise InputError(f"the threshold must be at most 100%, not {text}")
            return cls(amount / 100, relative=True)
        if amount <= 1 and not text.lstrip("+").isdigit():
            return cls(amount, relative=True)
        if amount.denominator != 1:
            raise InputError(
                f"the threshold {text} is neither a whole count nor a fraction up to 1; "
                f"for a percentage, write {text}%"
            )
        return cls(amount, relative=False)

    @property
    def automatic(self) -> bool:
        """Whether the query is to take the lowest threshold that it can."""
        return not self.amount

    def fewest_reports(self, count: int) -> int | None:
        """The smallest batch in which a share comes to `count` clients. None for any other form."""
        return (count - 1) // self.amount + 1 if self.relative else None

    def resolve(self, reports: int) -> int:
        """The fewest clients that make a string heavy in a batch of this size."""
        return max(1, math.ceil(self.amount * reports if self.relative else self.amount))

    def __str__(self) -> str:
        """The one text for this threshold, which `parse` reads back."""
        if not self.relative:
            return _AUTO if self.automatic else str(self.amount)
        for places in range(41):
            scaled = self.amount * 100 * 10**places
            if scaled.denominator == 1:
                whole, part = divmod(scaled.numerator, 10**places)
                return f"{whole}.{part:0{places}}%" if places else f"{whole}%"
        return str(self.amount)
