"""Each string's counts over a task's results, and whether it is new, rising or gone.

Results are compared by a string's share, as `collect` shows it, since batches differ in size.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import NormalDist, median
from typing import Literal, NamedTuple

from poplar.cli.output.outline import total, total_bounds
from poplar.queries import weights
from poplar.queries.result import Result
from poplar.queries.steps import Hit

BASELINE = 7  # earlier results with which the latest is compared: a week, if they are daily
LOOKBACK = 4 * BASELINE  # earlier results from which a string's usual scatter is judged
_FALSE_ALARM = 0.01  # the chance that sampling alone makes any of a result's strings rise
_LEAST_RISE = 1.1
# The median size of a second difference of independent normal values, in their deviations.
_MEDIAN_BEND = NormalDist(0, math.sqrt(6)).inv_cdf(0.75)


@dataclass
class Trend:
    """`hits` has the string's row in each result that found it, by the result's position.

    A change is `sure` if noise and chance cannot explain it. `growth` is a rising string's share
    over its baseline.
    """

    hits: dict[int, Hit] = field(default_factory=dict)
    change: Literal["new", "rising", "gone"] | None = None
    sure: bool = False
    growth: float = 1.0

    @property
    def last(self) -> int:
        return next(reversed(self.hits))

    @property
    def hit(self) -> Hit:
        return self.hits[self.last]

    @property
    def absence(self) -> str:
        """A prefix may go unlisted however much lies under it, if finer rows account for that."""
        return "not listed" if self.hit.prefix else "below the threshold"

    @property
    def verdict(self) -> str:
        if self.change == "rising":
            return f"+{self.growth - 1:,.0%}" if self.growth < 1000 else "rising"
        return f"{self.change}{'' if self.sure else '?'}" if self.change else ""

    def bounds(self, position: int, result: Result) -> tuple[float, float]:
        """The least and the most that the true count can be."""
        if hit := self.hits.get(position):
            bound = error(hit, result)
            return max(hit.count - bound, 0), max(hit.count + bound, 0)
        return 0, math.inf if self.hit.prefix else ceiling(result)


class _Sample(NamedTuple):
    votes: float
    total: int


def error(hit: Hit, result: Result) -> int:
    return max((result.guarantee or {}).get("error", 0) if hit.error is None else hit.error, 0)


def ceiling(result: Result) -> float:
    """The most that a string which was not found can have."""
    if result.threshold is None:
        return math.inf
    weight = result.max_weight or 1
    # The band is in votes, whatever the rows are in.
    _, always_found = (result.guarantee or {}).get("band", (0, result.threshold // weight))
    votes: int = max(always_found - 1, 0)
    return (votes + weights.sampling_error(votes)) * weight if result.max_weight else votes


def share(count: float, result: Result) -> float:
    return count / max(total(result), 1)


def follow(results: Sequence[Result], per_client: int) -> list[Trend]:
    """The latest result's strings in its order, and then the others, the last to go first."""
    by_row: defaultdict[tuple[str, bool, bool], Trend] = defaultdict(Trend)
    for position, result in enumerate(results):
        for hit in result.hits:
            # Clients choose the strings, so one may read like a prefix or a stand-in.
            by_row[hit.value, hit.prefix, hit.problem is None].hits[position] = hit
    trends = sorted(by_row.values(), key=lambda t: (-t.last, -t.hit.count, t.hit.value))
    if len(results) > 1:
        judge = _Judge(results, per_client)
        for trend in trends:
            judge.mark(trend)
    return trends


class _Judge:
    def __init__(self, results: Sequence[Result], per_client: int) -> None:
        self._results, self._now = results, len(results) - 1
        self._baseline = range(max(self._now - BASELINE, 0), self._now)
        # The most that one person adds to a count.
        self._unit = per_client * (results[-1].max_weight or 1)
        self._deviations = NormalDist().inv_cdf(1 - _FALSE_ALARM / max(len(results[-1].hits), 1))

    def mark(self, trend: Trend) -> None:
        now = self._now
        if trend.last == now - 1:
            trend.change, trend.sure = "gone", self._exceeds(trend, now - 1, [now])
        elif trend.last == now and trend.hits.keys().isdisjoint(self._baseline):
            trend.change, trend.sure = "new", self._exceeds(trend, now, self._baseline)
        elif trend.last == now and self._exceeds(trend, now, self._baseline):
            self._mark_if_rising(trend)

    def _mark_if_rising(self, trend: Trend) -> None:
        results, now = self._results, self._now
        earlier = {
            n: share(trend.hits[n].count, results[n])
            for n in range(now - LOOKBACK, now)
            if n in trend.hits
        }
        # Where it was not found, it is taken to have had all that it could have.
        counts = (
            trend.hits[n].count if n in trend.hits else ceiling(results[n]) for n in self._baseline
        )
        usual = max(sum(counts), 1) / max(sum(total(results[n]) for n in self._baseline), 1)
        latest = share(trend.hit.count, results[now])
        highest = max(earlier[n] for n in self._baseline if n in earlier)
        scatter = self._deviations * _scatter(list(earlier.values()))
        if latest > max(highest, _LEAST_RISE * usual, usual + scatter):
            trend.change, trend.sure, trend.growth = "rising", True, latest / usual

    def _exceeds(self, trend: Trend, position: int, others: Sequence[int]) -> bool:
        """Whether its share is higher there than in the others, beyond the noise and chance.

        The noise is taken at its worst. Chance is judged by the likelihood ratio of Poisson counts.
        """
        results = self._results
        least, _ = trend.bounds(position, results[position])
        most = sum(trend.bounds(n, results[n])[1] for n in others)
        high = _Sample(least / self._unit, max(total_bounds(results[position])[1], 1))
        low = _Sample(most / self._unit, max(sum(total_bounds(results[n])[0] for n in others), 1))
        if high.votes / high.total <= low.votes / low.total:
            return False
        rate = (high.votes + low.votes) / (high.total + low.total)
        evidence = sum(s.votes * math.log(s.votes / s.total / rate) for s in (high, low) if s.votes)
        return 2 * evidence > self._deviations**2


def _scatter(shares: list[float]) -> float:
    """The deviation of a share from result to result, leaving out a steady climb and rare peaks."""
    steps = [b - a for a, b in pairwise(shares)]
    bends = [abs(b - a) for a, b in pairwise(steps)]
    return median(bends) / _MEDIAN_BEND if len(bends) >= 3 else 0.0
