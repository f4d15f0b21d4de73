"""What one report says, and how that is laid out as an index."""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from poplar.errors import InputError
from poplar.queries.encodings import Rows, as_rows


class TooLongError(InputError):
    """A string is longer than the query allows."""


class Blank(Enum):
    """A vote for no string. Its index is this byte and then zeros."""

    NOTHING = 0xF8
    TOO_LONG = 0xFC


class WithFields(NamedTuple):
    """A string, and the bytes of its fields."""

    value: str
    fields: bytes


Vote: TypeAlias = str | WithFields | Blank
# How many clients cast each vote.
Tally: TypeAlias = Counter[Any]
# The start of the index, and any payload, of `distinct[i]` for each i in `order`.
Measure: TypeAlias = Callable[[list[str], list[int]], tuple[Rows, Rows | None]]


def string_of(vote: str | WithFields) -> str:
    return vote.value if isinstance(vote, WithFields) else vote


def lay_out(
    votes: Sequence[Vote], measure: Measure, missing_fields: bytes
) -> tuple[Rows, Rows | None]:
    """Each vote's index and payload. A plain string gets the `missing_fields`."""
    cast = [vote for vote in votes if not isinstance(vote, Blank)]
    strings = list(map(string_of, cast))
    try:
        numbers = {value: number for number, value in enumerate(dict.fromkeys(strings))}
    except TypeError:
        raise InputError("expected strings") from None
    indices, payloads = measure(list(numbers), [numbers[value] for value in strings])
    if missing_fields:
        fields = [vote.fields if isinstance(vote, WithFields) else missing_fields for vote in cast]
        indices = np.hstack([indices, as_rows(fields, len(missing_fields))])
    if len(cast) == len(votes):
        return indices, payloads

    blank = np.array([isinstance(vote, Blank) for vote in votes])

    def among_blanks(rows: Rows) -> Rows:
        every = np.zeros((len(votes), rows.shape[1]), np.uint8)
        every[~blank] = rows
        return every

    indices = among_blanks(indices)
    indices[blank, 0] = [vote.value for vote in votes if isinstance(vote, Blank)]
    return indices, None if payloads is None else among_blanks(payloads)
