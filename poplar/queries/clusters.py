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
from poplar.queries import prefixes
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


class _Node(NamedTuple):
    """A prefix whose count reached the threshold. `path` has its `length` bits."""

    path: int
    length: int
    votes: int
    spend: int
    name: str | None


@dataclass(frozen=True)
class Clusters:
    """For a search whose strings take `bits` bits. `noise` is that of one unit of the budget."""

    encoding: Nested
    bits: int
    threshold: int
    noise: Mechanism | None

    def added_to(self, search: Search) -> Search:
        """The same steps and the same rows, and then a row for each heavy prefix."""
        levels: list[list[_Node]] = []
        try:
            step = next(search)
            while True:
                answer = yield step
                if isinstance(step, Count):
                    levels.append(list(self._heavy(step, answer)))
                step = search.send(answer)
        except StopIteration as end:
            return [*end.value, *self._rows(levels)]

    def _heavy(self, step: Count, counts: list[int]) -> Iterator[_Node]:
        """The strings and the named prefixes of this step that reach the threshold."""
        length = step.param.level + 1
        if length > self.bits or length % self.encoding.STEP:
            return
        for place in np.flatnonzero(prefixes.as_counts(counts) >= self.threshold).tolist():
            row = step.param.array[place].tobytes()
            name = self.encoding.name(row, length) if length < self.bits else None
            if name or length == self.bits:
                path = int.from_bytes(row) >> -length % 8
                yield _Node(path, length, counts[place], int(step.spends[place]), name)

    def _rows(self, levels: list[list[_Node]]) -> Iterator[Hit]:
        """From the strings upwards, each prefix that is heavy without the rows below it."""
        topmost: list[_Node] = []  # The rows so far that lie under no other.
        for level in filter(None, reversed(levels)):
            below: defaultdict[int, list[_Node]] = defaultdict(list)
            for node in topmost:
                below[node.path >> node.length - level[0].length].append(node)
            for node in level:
                if node.name is None:
                    below[node.path] = [node]
                elif self._has_heavy_remainder(node, below[node.path]):
                    below[node.path] = [node]
                    error = self.noise.spending(node.spend).error if self.noise else None
                    yield Hit(node.name, node.votes, error=error, prefix=True)
            topmost = [node for nodes in below.values() for node in nodes]

    def _has_heavy_remainder(self, prefix: _Node, below: list[_Node]) -> bool:
        remainder = prefix.votes - sum(node.votes for node in below)
        # A remainder has the noise of every count in it, which may be more than the threshold.
        spends = Counter(node.spend for node in (prefix, *below))
        slack = self.noise.mixed_slack(spends) if self.noise else 0
        return remainder >= self.threshold and remainder > slack
