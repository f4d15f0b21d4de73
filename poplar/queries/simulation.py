"""Answers a search from plain indices, with no reports: for forecasts, plans and benchmarks."""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from poplar.crypto.aggparam import AggParam, width
from poplar.privacy.calibration import Mechanism
from poplar.queries import prefix_sets
from poplar.queries.cost import Forecast
from poplar.queries.encodings import Rows
from poplar.queries.prefix_sets import Counts
from poplar.queries.steps import Count, Open

T = TypeVar("T")


class PlainCounts:
    """The paper's prefix-count oracle, over indices that have so many `holders` each."""

    def __init__(self, indices: Rows, holders: Counts) -> None:
        order = np.argsort(keys := prefix_sets.keys(indices))
        self._keys, self._size = keys[order], indices.shape[1]
        self._before = np.concatenate([[0], np.cumsum(holders[order])])

    def count(self, param: AggParam) -> Counts:
        first = prefix_sets.pad(param.array, self._size)
        last = first | ~prefix_sets.mask(param.level + 1, self._size)
        start = np.searchsorted(self._keys, prefix_sets.keys(first))
        end = np.searchsorted(self._keys, prefix_sets.keys(last), side="right")
        counts: Counts = self._before[end] - self._before[start]
        return counts


def simulate(
    search: Generator[Count | Open, Any, T],
    votes: PlainCounts,
    mechanism: Mechanism | None = None,
    *,
    seed: int = 0,
    give_up_at: int | None = None,
) -> tuple[T | None, Forecast]:
    """What the search returns, and the levels that it counts.

    It returns nothing if it asks for a payload, or follows over `give_up_at` prefixes. The
    noise stands for both aggregators'. It protects nothing, so it is seeded and inexact.
    """
    generator = np.random.default_rng(seed)
    levels: list[int] = []
    widths: list[int] = []
    found, answer, parents = None, None, [1]
    try:
        while isinstance(step := search.send(answer), Count):
            if levels:
                parents.append(len(prefix_sets.ancestors(step.param.array, levels[-1] + 1)))
            levels.append(step.param.level)
            widths.append(width(step.param))
            if give_up_at is not None and parents[-1] > give_up_at:
                break
            answer = votes.count(step.param)
            if mechanism:
                spends, places = np.unique(step.spends, return_inverse=True)
                deviations = np.array([mechanism.spending(n).deviation for n in spends.tolist()])
                noise = generator.normal(0, deviations[places], (2, len(answer)))
                answer += np.rint(noise).astype(np.int64).sum(axis=0)
    except StopIteration as end:
        found = end.value
    return found, Forecast(tuple(levels), tuple(widths), max(parents))
