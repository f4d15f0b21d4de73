"""The paper's search: "t-heavy hitters from prefix-count queries" (section 5.1).

A `Count` step is a call to the paper's prefix-count oracle, for a whole level at once. `heavy` is
its set H_l of the heavy prefixes of l bits, and `counts` are their weights w_p. The paper asks for
one child and subtracts; we count both, as a report is verified over all that is counted.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from poplar.queries import prefixes
from poplar.queries.encodings import Rows
from poplar.queries.prefixes import Counts
from poplar.queries.steps import Count


@dataclass(frozen=True)
class Pruning:
    """Count every `stride` bits, and keep the `most` heaviest prefixes that reach the threshold.

    Only noise can lift more than `most` over it. The bound limits the work that a liar can cause.
    """

    stride: int
    threshold: int
    most: int


def t_heavy_hitters(
    bits: int, pruning: Pruning
) -> Generator[Count, list[Any], tuple[Rows, Counts]]:
    """Find the heavy prefixes of `bits` bits, and their counts."""
    heavy, counts, length = prefixes.root(), prefixes.as_counts([]), 0
    for new_length in prefixes.schedule(0, bits, pruning.stride):
        candidates = prefixes.extend(heavy, length, new_length)
        counts = prefixes.as_counts((yield prefixes.count(candidates, new_length)))
        kept = np.flatnonzero(counts >= pruning.threshold)
        if len(kept) > pruning.most:
            kept = np.sort(kept[np.argsort(-counts[kept], kind="stable")[: pruning.most]])
        heavy, counts, length = candidates[kept], counts[kept], new_length
        if not len(heavy):
            break
    return heavy, counts
