"""What a search may ask of a batch, and what the two aggregators then know."""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from poplar.crypto.aggparam import AggParam
from poplar.privacy.noise import Spends


@dataclass(frozen=True)
class Count:
    """Verify the live reports on these prefixes. The answer is one signed count for each.

    Under noise, each count `spends` so many units of the privacy budget: more units, less noise.
    The counts in the places `blank` add up to the blank reports, and those in `too_long` to the
    blanks for strings that were too long.
    """

    param: AggParam
    spends: Spends = field(compare=False, repr=False)
    blank: tuple[int, ...] = ()
    too_long: tuple[int, ...] = ()


@dataclass(frozen=True)
class Open:
    """Open the payloads at these leaves, all counted before. The answer is `bytes` for each."""

    leaves: tuple[bytes, ...]


@dataclass(frozen=True)
class Hit:
    """One row of a result. With a `problem`, `value` is an escaped stand-in for the string.

    `error` bounds the noise in this count, where rows differ in that. `parts` are the rows of the
    next field under this one. If that is a number, `median` and `p95` are estimates of it.
    A `prefix` row counts all the strings under it, with those that have rows of their own.
    """

    value: str
    count: int
    problem: str | None = None
    error: int | None = None
    parts: "tuple[Hit, ...] | None" = None
    median: float | None = None
    p95: float | None = None
    prefix: bool = False

    @property
    def remainder(self) -> int:
        """The part of the count that none of the `parts` has."""
        return max(0, self.count - sum(part.count for part in self.parts or ()))


def ordered(hits: list[Hit]) -> list[Hit]:
    """By falling count and then by value."""
    return sorted(_distinct(hits), key=lambda hit: (-hit.count, hit.value))


def _distinct(hits: list[Hit]) -> list[Hit]:
    """Prime a stand-in until it differs from every other value: clients can send any text."""
    result = [hit for hit in hits if hit.problem is None]
    taken = {hit.value for hit in result}
    for hit in (hit for hit in hits if hit.problem is not None):
        while hit.value in taken:
            hit = replace(hit, value=hit.value + "'")
        taken.add(hit.value)
        result.append(hit)
    return result


# Each aggregator runs its own copy, and runs it again from the journal after a restart, so a search
# depends on nothing but its arguments and its answers.
Search: TypeAlias = Generator[Count | Open, list[Any], list[Hit]]


@dataclass(frozen=True)
class LevelSummary:
    """One counted level: its prefixes, how many held a vote, and the reports that passed."""

    level: int
    candidates: int
    occupied: int
    live: int


@dataclass(frozen=True)
class Outcome:
    """The end of a search."""

    hits: list[Hit]
    reports: int
    rejected: int
    evaluations: int
    levels: list[LevelSummary]
    blank: int | None = None
    too_long: int | None = None
