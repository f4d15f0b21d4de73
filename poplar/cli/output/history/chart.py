"""The shapes of a chart over time, as SVG paths. They hold nothing but numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

from poplar.cli.output.history import trends
from poplar.cli.output.history.timeline import Period

HEIGHT = 200
_TICKS = 4
_THINNEST = 0.07  # of the height: "below the threshold" must not look like zero

_Point: TypeAlias = tuple[int, int]
_Values: TypeAlias = Mapping[int, float]  # by the position of a result


class Chart(NamedTuple):
    """From 0 up to `top`: a `line` in its `band`, a `dot` at its end, and an `area` from 0."""

    top: float
    line: str = ""
    band: str = ""
    dot: str = ""
    area: str = ""


class Axis:
    """Lays out these periods. The last result among them is at position `last` among all results.

    A window is two units wide, so that its middle is whole. A long stretch of windows is drawn
    short, or one outage could crowd out every result.
    """

    def __init__(self, periods: Sequence[Period], last: int) -> None:
        longest = max(3, len(periods) // 12)
        edges = [0, *accumulate(2 * min(period.windows, longest) for period in periods)]
        places = list(pairwise(edges))
        known = [(p, p.result, place) for p, place in zip(periods, places, strict=True) if p.result]
        self.width = edges[-1]
        self._results, self._places, self._reports = {}, {}, {}
        for n, (period, result, place) in enumerate(known, last + 1 - len(known)):
            self._results[n], self._places[n] = result, place
            self._reports[n] = result.reports / period.windows
        self._ceilings = {n: trends.share(trends.ceiling(r), r) for n, r in self._results.items()}
        # What this leaves uncovered has no result.
        self.known = self._area(dict.fromkeys(self._places, 1), 1)
        picked = sorted({round(n * (len(periods) - 1) / (_TICKS - 1)) for n in range(_TICKS)})
        self.ticks = [(periods[n].start, 50 * sum(places[n]) / self.width) for n in picked]

    def reports(self) -> Chart:
        """The reports in a window. Joined windows share theirs evenly."""
        top = _round_up(max(self._reports.values()))
        return Chart(top, area=self._area(self._reports, top))

    def trend(self, trend: trends.Trend) -> Chart:
        """A string's share. The area is where that lies when the string is below the threshold."""
        shares, lows, highs, unseen = {}, {}, {}, {}
        for n, result in self._results.items():
            if hit := trend.hits.get(n):
                shares[n] = middle = trends.share(hit.count, result)
                error = trends.share(trends.error(hit, result), result)
                lows[n], highs[n] = middle - error, middle + error
            elif not trend.hit.prefix:
                unseen[n] = self._ceilings[n]
        top = _round_up(max((highs or unseen).values(), default=0))
        lines = list(self._lines(shares, top))
        dot = _path([lines[-1][-2]] * 2) if lines else ""
        edges = zip(self._lines(highs, top), self._lines(lows, top), strict=True)
        band = (
            "".join(_path(upper + lower[::-1]) for upper, lower in edges) if lows != highs else ""
        )
        area = self._area({n: max(most, _THINNEST * top) for n, most in unseen.items()}, top)
        return Chart(top, "".join(map(_path, lines)), band, dot, area)

    def _runs(self, values: _Values, top: float) -> Iterator[list[tuple[int, int, int]]]:
        """The left, right and y of each value, split wherever a period has none."""
        run: list[tuple[int, int, int]] = []
        for n, value in values.items():
            left, right = self._places[n]
            if run and run[-1][1] != left:
                yield run
                run = []
            run.append((left, right, HEIGHT - round(HEIGHT * min(max(value / top, 0), 1))))
        if run:
            yield run

    def _lines(self, values: _Values, top: float) -> Iterator[list[_Point]]:
        """Through the middle of each window, and level out to the ends of a run."""
        for run in self._runs(values, top):
            points = [(run[0][0], run[0][2])]
            for left, right, y in run:
                points.append((left + 1, y))
                if right - left > 2:
                    points.append((right - 1, y))
            yield [*points, run[-1][1:]]

    def _area(self, values: _Values, top: float) -> str:
        parts = []
        for run in self._runs(values, top):
            parts.append(f"M{run[0][0]} {HEIGHT}V{run[0][2]}")
            parts += [f"H{right}V{y}" for (_, right, old), (*_, y) in pairwise(run) if y != old]
            parts.append(f"H{run[-1][1]}V{HEIGHT}")
        return "".join(parts)


def _path(points: list[_Point]) -> str:
    steps = (f"{x - old_x} {y - old_y}" for (old_x, old_y), (x, y) in pairwise(points))
    return f"M{points[0][0]} {points[0][1]}l{' '.join(steps)}".replace(" -", "-")


def _round_up(value: float) -> float:
    """A round number a little above this one, whose half is round too."""
    if not 0 < value < math.inf:
        return 1.0
    unit = 10.0 ** math.floor(math.log10(value))
    return next(n * unit for n in (1.2, 1.6, 2, 3, 4, 5, 6, 8, 10, 12) if n * unit > 1.02 * value)
