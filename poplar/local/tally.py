"""Reads a one-machine job's strings once, and counts the clients that cast each vote."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from poplar.engine import resources
from poplar.errors import InputError, ResourceError
from poplar.queries.encodings import BadValue
from poplar.queries.query import Query
from poplar.queries.votes import Blank, Tally, WithFields

T = TypeVar("T")

# A distinct string's cost in the tally beyond its text, and how often free memory is looked at.
_ENTRY_BYTES = 100
_STEP_BYTES = 64 << 20


@dataclass(frozen=True)
class Counted:
    """What `Query.read_row` takes, each with the number of clients that hold it."""

    rows: Iterable[tuple[object, int]]


def many(values: Iterable[T], name: str) -> Iterable[T]:
    """Refuse what Python would iterate over, but not as the caller meant."""
    table = hasattr(values, "columns") and isinstance(values, Sized)
    if table or isinstance(values, str | bytes | os.PathLike) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or stream of strings, not {type(values).__name__}")
    if isinstance(values, Mapping) and name == "strings":
        raise InputError("strings takes one string for each client: try Counter.elements()")
    return values


def count_votes(query: Query, rows: Iterable[tuple[object, int]]) -> tuple[Tally, int]:
    """The votes, and how many clients had a weight above the greatest."""
    tally: Tally = Counter()
    plain = not (query.by or query.max_weight)
    # One machine keeps no secrets, so it may toss the coins of many clients at once.
    coins = np.random.default_rng()
    held, checked, clipped = 0, 0, 0
    for position, (row, clients) in enumerate(rows, 1):
        if plain and type(row) is str and row in tally:
            tally[row] += clients
            continue
        try:
            vote, chance = query.read_row(row)
        except InputError as error:
            raise BadValue("string", position, str(error)) from None
        if vote not in tally:
            parts = vote if isinstance(vote, WithFields) else (str(vote),)
            held += sum(_ENTRY_BYTES + len(part) for part in parts)
        if held - checked > _STEP_BYTES:
            checked = held
            # A growing table is copied, so leave room for more than the next step.
            if (free := resources.free_memory()) < 2 * _STEP_BYTES + 64 * len(tally):
                raise ResourceError(
                    f"the first {position:,} strings take {size(held)} of memory, and "
                    f"{size(free)} is left: use fewer or shorter strings"
                )
        voting = clients if chance >= 1 else int(coins.binomial(clients, chance))
        clipped += clients if chance > 1 else 0
        tally[vote] += voting
        if voting < clients:
            tally[Blank.NOTHING] += clients - voting
    return tally, clipped


def size(count: int) -> str:
    unit, scale = ("GB", 10**9) if count >= 10**9 else ("MB", 10**6)
    return f"{count / scale:,.1f} {unit}"
