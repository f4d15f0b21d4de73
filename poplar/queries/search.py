"""The paper's search: "t-heavy hitters from prefix-count queries" (section 5.1).

A `Count` step is a call to the paper's prefix-count oracle, for a whole level at once. `heavy` is
its set H_l of the heavy prefixes of l bits, and `counts` are their weights w_p. The paper asks for
one child and subtracts; we count both, as a report is verified over all that is counted.

Our own addition is to skip the padding. A heavy prefix that shows the end of its string has only
one leaf that an honest client can hold. It is set aside, and that leaf joins the last level.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poplar.queries import prefixes
from poplar.queries.encodings import Rows, Terminated
from poplar.queries.prefixes import Counts
from poplar.queries.steps import Count


@dataclass(frozen=True)
class Pruning:
    """Count every `stride` bits, and keep the `most` heaviest prefixes that reach the threshold.

    Only noise can lift more than `most` over it. The bound limits the work that a liar can cause.
    With `terminated`, the encoding of the strings, the padding is skipped.
    """

    stride: int
    threshold: int
    most: int
    terminated: Terminated | None = None

    def keep(self, counts: Counts) -> NDArray[np.intp]:
        """Where the heavy prefixes stand among a level's candidates, in order."""
        kept = np.flatnonzero(counts >= self.threshold)
        if len(kept) > self.most:
            kept = np.sort(kept[np.argsort(-counts[kept], kind="stable")[: self.most]])
        return kept


def t_heavy_hitters(
    bits: int, pruning: Pruning
) -> Generator[Count, list[Any], tuple[Rows, Counts]]:
    """Find the heavy prefixes of `bits` bits, and their counts."""
    heavy, length, size = prefixes.root(), 0, (bits + 7) // 8
    # Liars can end other prefixes on every level, so a limit on these would let them push honest
    # strings out. `most` on each level bounds them.
    set_aside: list[Rows] = []
    for new_length in prefixes.schedule(0, bits, pruning.stride)[:-1]:
        candidates = prefixes.extend(heavy, length, new_length)
        counts = prefixes.as_counts((yield prefixes.count(candidates, new_length)))
        heavy = candidates[pruning.keep(counts)]
        if pruning.terminated:
            ended = pruning.terminated.ended(heavy, length, new_length)
            set_aside.append(prefixes.pad(heavy[ended], size))
            heavy = heavy[~ended]
        length = new_length
        if not len(heavy):
            break
    followed = prefixes.extend(heavy, length, bits) if len(heavy) else prefixes.pad(heavy, size)
    leaves = np.vstack([followed, *set_aside])
    if not len(leaves):
        return leaves, prefixes.as_counts([])
    leaves = leaves[np.argsort(prefixes.keys(leaves))]
    counts = prefixes.as_counts((yield prefixes.count(leaves, bits)))
    kept = pruning.keep(counts)
    return leaves[kept], counts[kept]
