"""Turns what an application records into an index, and keeps as much of it as is valid."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from poplar.client.reporter.state import Value
from poplar.errors import DroppedError, InputError
from poplar.queries.query import Query
from poplar.queries.votes import Blank, TooLongError, Vote


class Recorded(NamedTuple):
    """The arguments of `record`, not yet checked."""

    time: float
    value: object
    by: object
    weight: object

    def __repr__(self) -> str:
        return f"Recorded(time={self.time})"


def measure(query: Query, vote: Vote, time: float) -> Value:
    indices, payloads = query.measure([vote])
    return Value(time, indices.tobytes(), b"" if payloads is None else payloads.tobytes())


def salvage(query: Query, recorded: Recorded, tell: Callable[[Exception], None]) -> Value | None:
    """`tell` hears of each flaw. None means that nothing is left to report."""
    time, value, by, weight = recorded
    try:
        query.read(value, None, weight)
    except InputError as error:
        if isinstance(error, TooLongError) and query.blanks:
            tell(TooLongError(f"{error}; a blank takes its place"))
            return measure(query, Blank.TOO_LONG, time)
        tell(DroppedError(f"a value was dropped: {error}"))
        return None
    if not isinstance(by, Mapping | None):
        tell(InputError("`by` must map fields' names to values; it is left out"))
        by = None
    valid = {}
    for name, field in (by or {}).items():
        try:
            query.read(value, {name: field}, weight)
            valid[name] = field
        except InputError as error:
            tell(InputError(f"{error}; it is left out"))
    return measure(query, query.vote(value, valid, weight), time)
