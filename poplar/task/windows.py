"""The windows of a task that collects by itself.

Window w is the `every` seconds from w * `every` in POSIX time, so windows are aligned to UTC. The
task's time precision is `every`, so a report's time stamp is its window's number and tells no more.
"""

from dataclasses import dataclass
from typing import NamedTuple

from poplar.errors import InputError

DAY = 86_400
# The periods for which a guarantee is stated.
PERIODS = {"month": 30 * DAY, "year": 365 * DAY}
LONGEST = 366 * DAY
LAST_WINDOW = 2**62  # Later stamps, which only a liar sends, are stored as this one.


class Span(NamedTuple):
    """The windows from `first` up to `until`, which is not among them."""

    first: int
    until: int


@dataclass(frozen=True)
class Windows:
    """A window takes reports until `grace` seconds after its end."""

    every: int
    grace: int

    def __post_init__(self) -> None:
        if not 1 <= self.every <= LONGEST:
            raise InputError("`every` must be from 1 second to 366 days")
        if not 0 <= self.grace <= LONGEST:
            raise InputError("`grace` must be from 0 seconds to 366 days")

    def within(self, seconds: int) -> int:
        """How many windows it takes to cover so long a time."""
        return -(-seconds // self.every)

    def first_open(self, now: float) -> int:
        """By a clock that says `now`, all windows before this one are closed."""
        return int(now - self.grace) // self.every

    def closes(self, window: int) -> int:
        """In POSIX time."""
        return (window + 1) * self.every + self.grace
