"""Heavy prefixes: the subnets, sites and neighbourhoods that are popular where no one value is.

A search already counts every prefix that could be heavy. So this asks for nothing more and spends
no privacy: it reads the counts as they pass, and adds rows to the result.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism
from poplar.queries import prefix_sets
from poplar.queries.encodings import NESTED, Nested
from poplar.queries.steps import Count, Hit, Search


def strides(encoding: str) -> list[int]:
    """The strides that count every named prefix of this encoding."""
    if encoding not in NESTED:
        raise InputError(
            f"prefixes need an encoding in which near values start alike ({', '.join(NESTED)}), "
            f"and {encoding} is not one"
        )
    step = NESTED[encoding].STEP
    return [stride for stride in range(1, step + 1) if step % stride == 0]


def check(encoding: str, stride: int) -> None:
    *others, widest = allowed = strides(encoding)
    if stride not in allowed:
        raise InputError(
            f"a stride of {stride} would pass over prefixes of the {encoding} encoding: "
            f"use {', '.join(map(str, others))} or {widest}"
        )


class _Heavy(NamedTuple):
    """A prefix whose count reached the threshold. `path` has its `length` bits."""

    path: int
    length: int
    votes: int
    spend: int
    name: str | None


@dataclass(frozen=True)
class HeavyPrefixes:
    """For a search whose strings take `bits` bits. `noise` is that of one unit of the budget."""

    encoding: Nested
    bits: int
    threshold: int
    noise: Mechanism | None

    def added_to(self, search: Search) -> Search:
        """The same steps and the same rows, and then a row for each heavy prefix."""
        levels: list[list[_Heavy]] = []
        try:
            step = next(search)
            while True:
                answer = yield step
                if isinstance(step, Count):
                    levels.append(list(self._heavy(step, answer)))
                step = search.send(answer)
        except StopIteration as end:
            return [*end.value, *self._rows(levels)]

    def _heavy(self, step: Count, counts: list[int]) -> Iterator[_Heavy]:
        """The strings and the named prefixes of this step that reach the threshold."""
        length = step.param.level + 1
        if length > self.bits or length % self.encoding.STEP:
            return
        for place in np.flatnonzero(prefix_sets.as_counts(counts) >= self.threshold).tolist():
            row = step.param.array[place].tobytes()
            name = self.encoding.name(row, length) if length < self.bits else None
            if name or length == self.bits:
                path = int.from_bytes(row) >> -length % 8
                yield _Heavy(path, length, counts[place], int(step.spends[place]), name)

    def _rows(self, levels: list[list[_Heavy]]) -> Iterator[Hit]:
        """From the strings upwards, each prefix that is heavy without the rows below it."""
        topmost: list[_Heavy] = []  # The rows so far that lie under no other.
        for level in filter(None, reversed(levels)):
            below: defaultdict[int, list[_Heavy]] = defaultdict(list)
            for heavy in topmost:
                below[heavy.path >> heavy.length - level[0].length].append(heavy)
            for heavy in level:
                if heavy.name is None:
                    below[heavy.path] = [heavy]
                elif self._has_heavy_remainder(heavy, below[heavy.path]):
                    below[heavy.path] = [heavy]
                    error = self.noise.spending(heavy.spend).error if self.noise else None
                    yield Hit(heavy.name, heavy.votes, error=error, prefix=True)
            topmost = [heavy for rows in below.values() for heavy in rows]

    def _has_heavy_remainder(self, prefix: _Heavy, below: list[_Heavy]) -> bool:
        remainder = prefix.votes - sum(heavy.votes for heavy in below)
        # A remainder has the noise of every count in it, which may be more than the threshold.
        spends = Counter(heavy.spend for heavy in (prefix, *below))
        slack = self.noise.mixed_slack(spends) if self.noise else 0
        return remainder >= self.threshold and remainder > slack
