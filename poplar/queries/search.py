"""The paper's search: "t-heavy hitters from prefix-count queries" (section 5.1).

A `Count` step is a call to the paper's prefix-count oracle, for a whole level at once. `heavy` is
its set H_l of the heavy prefixes of l bits, and `counts` are their weights w_p. The paper asks for
one child and subtracts; we count both, as a report is verified over all that is counted.

Our own addition is to skip the padding. A heavy prefix that shows the end of its string has only
one leaf that an honest client can hold. It is set aside, and that leaf joins the last level.
Under noise, `gentle.py` gives this search lower cuts, and a final count with less noise.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from poplar.privacy.noise import Spends
from poplar.queries import prefix_sets
from poplar.queries.encodings import Flags, Rows, Terminated
from poplar.queries.prefix_sets import Counts
from poplar.queries.steps import Count


class Found(NamedTuple):
    """The heavy leaves, their counts, and the units of the privacy budget that each count spent."""

    leaves: Rows
    counts: Counts
    spends: Spends


@dataclass(frozen=True)
class Pruning:
    """Count every `stride` bits, and keep the `most` heaviest prefixes that reach the `cut`.

    On the last level they must reach the `threshold`. Only noise can lift more than `most` so high,
    and the bound limits the work that a liar can cause. With `terminated`, the encoding of the
    strings, the padding is skipped.

    With `units`, the search is the gentle one. A leaf's count spends what its path has left of that
    budget, and candidates that start no string are left out.

    A field's search has the same form, on the bits from `start`, a multiple of 8. No prefix of
    `uncounted` bits or fewer is counted.
    """

    stride: int
    threshold: int
    cut: int
    most: int
    terminated: Terminated | None = None
    units: int | None = None
    start: int = 0
    uncounted: int = 0

    def candidates(self, heavy: Rows, length: int, new_length: int, bits: int) -> Rows:
        if not len(heavy):
            return prefix_sets.pad(heavy, (new_length + 7) // 8)
        children = prefix_sets.extend(heavy, length, new_length)
        if (self.units or self.start) and self.terminated:
            lengths = (each - self.start for each in (length, new_length, bits))
            return children[self.terminated.possible(children[:, self.start // 8 :], *lengths)]
        return children

    def ended(self, heavy: Rows, length: int, new_length: int) -> Flags:
        assert self.terminated is not None
        own = heavy[:, self.start // 8 :]
        return self.terminated.ended(own, length - self.start, new_length - self.start)

    def keep(self, counts: Counts, least: int) -> NDArray[np.intp]:
        """Where the heavy prefixes stand among a level's candidates, in order."""
        kept = np.flatnonzero(counts >= least)
        if len(kept) > self.most:
            kept = np.sort(kept[np.argsort(-counts[kept], kind="stable")[: self.most]])
        return kept

    def final_spend(self, counted: int) -> int:
        """What a leaf's count spends, if its path was counted on so many levels before."""
        return spendable(self.units - counted) if self.units else 1


def spendable(units: int) -> int:
    """Rounded down to three binary digits, so that noise is drawn ahead for few scales."""
    dropped = max(0, units.bit_length() - 3)
    return units >> dropped << dropped


def t_heavy_hitters(
    bits: int, pruning: Pruning, parents: Rows | None = None
) -> Generator[Count, list[Any], Found]:
    """Find the heavy prefixes of `bits` bits: all, or those under `parents`."""
    heavy = prefix_sets.root() if parents is None else parents
    length, size = pruning.start, (bits + 7) // 8
    # The last level's candidates, by the number of levels that counted their paths. Liars can end
    # other prefixes on every level, so a limit on all these would let them push honest strings out.
    waiting: list[tuple[int, Rows]] = []
    *inner, _ = prefix_sets.schedule(length, bits, pruning.stride, pruning.uncounted)
    for counted, new_length in enumerate(inner, 1):
        candidates = pruning.candidates(heavy, length, new_length, bits)
        if not len(candidates):
            break
        counts = prefix_sets.as_counts((yield prefix_sets.count(candidates, new_length)))
        heavy = candidates[pruning.keep(counts, pruning.cut)]
        if pruning.terminated:
            ended = pruning.ended(heavy, length, new_length)
            waiting.append((counted, prefix_sets.pad(heavy[ended], size)))
            heavy = heavy[~ended]
        length = new_length
    else:
        waiting.append((len(inner), pruning.candidates(heavy, length, bits, bits)))

    leaves = np.vstack([np.zeros((0, size), np.uint8), *(rows for _, rows in waiting)])
    spends = prefix_sets.as_counts([pruning.final_spend(n) for n, rows in waiting for _ in rows])
    if not len(leaves):
        return Found(leaves, prefix_sets.as_counts([]), spends)
    order = np.argsort(prefix_sets.keys(leaves))
    leaves, spends = leaves[order], spends[order]
    counts = prefix_sets.as_counts((yield prefix_sets.count(leaves, bits, spends)))
    kept = pruning.keep(counts, pruning.threshold)
    return Found(leaves[kept], counts[kept], spends[kept])
