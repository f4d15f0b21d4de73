"""The figures of the gentle search, which finds rarer strings than the paper's under one guarantee.

The paper's search holds every noisy level to the threshold. This one drops a prefix only when it is
out of the threshold's reach, and decides by a final count that has less noise.

Both aggregators must prune alike, so all of this is exact arithmetic. A change to any figure is a
new search, and needs a new value of the setting `pruning`.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from math import isqrt

from poplar.privacy.calibration import Mechanism, Privacy
from poplar.queries.encodings import Terminated
from poplar.queries.search import Pruning, spendable

# For each stride, the lowest cut in deviations. A prefix that nobody holds then has about a
# quarter of a surviving child, so false paths die out.
_FLOORS = dict(enumerate(map(Fraction, ("1.2", "1.6", "1.9", "2.2", "2.4", "2.6", "2.8", "3")), 1))
# A level has room for twice the strings that can be heavy, and for so many false prefixes besides.
_SPARE_ROOM = 8


@dataclass(frozen=True)
class Gentle:
    """For a descent of up to `levels` levels, in a budget that has `others` units besides.

    `reserve` is the units kept for the final count of a string that skips no level.
    """

    privacy: Privacy
    stride: int
    levels: int
    reserve: int
    others: int
    terminated: Terminated | None

    @staticmethod
    def reserve_for(levels: int) -> int:
        return spendable(max(4, -(-levels // 8)))

    def beside(self, levels: int, terminated: Terminated | None) -> "Gentle":
        """For another descent, whose units are among the `others`."""
        others = self.others + self.levels - levels
        return replace(self, levels=levels, others=others, terminated=terminated)

    @property
    def units(self) -> int:
        """The search's part of the budget."""
        return self.levels - 1 + self.reserve

    @cached_property
    def mechanism(self) -> Mechanism:
        """The noise on an inner level."""
        return self.privacy.calibrate(self.units + self.others)

    @cached_property
    def final(self) -> Mechanism:
        """The most noise that a final count has."""
        return self.mechanism.spending(self.reserve)

    def spends(self) -> list[int]:
        """All that a final count may spend."""
        most = self.units if self.terminated else self.reserve
        return sorted({spendable(units) for units in range(self.reserve, most + 1)})

    def deviations(self, many: Fraction | int) -> int:
        """A count that is so many deviations of an inner level's noise, and half a vote more."""
        return (isqrt(int(8 * (many * self.mechanism.scale) ** 2)) + 3) // 2

    @cached_property
    def floor(self) -> int:
        """The lowest cut."""
        return self.deviations(_FLOORS[self.stride])

    @property
    def least_threshold(self) -> int:
        """Noise alone lifts no final count this high."""
        return max(self.floor, self.final.error + 1)

    def lowest_threshold(self, reports: int, least: int, room: int) -> int:
        """The lowest, from `least` up, at which no level keeps more than `room` prefixes."""

        def fits(threshold: int) -> bool:
            return self.pruning(reports, threshold).most <= room

        return least if fits(least) else bisect_left(range(reports), True, lo=least, key=fits)

    def pruning(self, reports: int, threshold: int) -> Pruning:
        # A string that is sure to pass the final count is then sure to get there.
        cut = max(self.floor, threshold + self.final.error - self.mechanism.error)
        possible = reports // max(1, cut - self.mechanism.error)
        most = max(1, min(possible, 2 * -(-reports // threshold) + _SPARE_ROOM))
        return Pruning(self.stride, threshold, cut, most, self.terminated, self.units)

    def band(self, reports: int, threshold: int) -> tuple[int, int]:
        """No string with fewer votes than the first is found, and all with the second are."""
        pruning, children = self.pruning(reports, threshold), 1 << self.stride
        inner = self.mechanism.uncrowded(reports, pruning.most, children)
        # Each level before the last may have set as many leaves aside as it kept prefixes.
        final = self.final.uncrowded(reports, pruning.most, children + self.levels)
        sure = max(
            max(pruning.cut, inner) + self.mechanism.error, max(threshold, final) + self.final.error
        )
        return max(0, threshold - self.final.error), sure
