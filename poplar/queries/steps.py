"""What a search may ask of a batch, and what the two aggregators then know."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from poplar.crypto.aggparam import AggParam
from poplar.privacy.noise import Spends


@dataclass(frozen=True)
class Count:
    """Verify the live reports on these prefixes. The answer is one signed count for each.

    Under noise, each count `spends` so many units of the privacy budget: more units, less noise.
    """

    param: AggParam
    spends: Spends = field(compare=False, repr=False)


@dataclass(frozen=True)
class Open:
    """Open the payloads at these leaves, all counted before. The answer is `bytes` for each."""

    leaves: tuple[bytes, ...]


@dataclass(frozen=True)
class Hit:
    """One row of a result. With a `problem`, `value` is an escaped stand-in for the string.

    `error` bounds the noise in this count, where rows differ in that.
    """

    value: str
    count: int
    problem: str | None = None
    error: int | None = None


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
