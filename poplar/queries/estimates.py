"""Estimates for a search of heavy hitters whose strings are not known yet, for the planner.

They steer advice and nothing else, so unlike the search they may use floating point.
"""

from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise
from math import ceil
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Kind, Scheme
from poplar.queries import prefix_sets
from poplar.queries.cost import Forecast, Trial
from poplar.queries.encodings import Terminated
from poplar.queries.prefix_sets import Counts
from poplar.queries.search import t_heavy_hitters
from poplar.queries.simulation import PlainCounts, simulate

if TYPE_CHECKING:
    from poplar.queries.heavy_hitters import HeavyHitters

# So deep, each prefix of a random string is one string's, and further levels look the same.
_DISTINCT_BITS = 64
_TRIAL_LEVELS = 5
# Enough to hide the work that is done once for each candidate.
_TRIAL_REPORTS = 2048
_LONG_ROW = 1024  # bits, in which no string has to end soon


def holders_needed(query: "HeavyHitters", reports: int, recall: float) -> int:
    """An estimate of the holders with which a string is found so often.

    That is for a string of the full size that shares no prefix. Any other needs fewer.
    """
    needed = _votes_needed(query, reports, recall)
    if not query.max_weight:
        return needed
    # These are then the votes that a string expects, which is also the most that their variance
    # can be. The coins' margin and the noise's add up in squares.
    even, deviations = _votes_needed(query, reports, 0.5), NormalDist().inv_cdf(recall)

    def enough(votes: int) -> bool:
        return (votes - even) ** 2 >= (needed - even) ** 2 + deviations**2 * votes

    return bisect_left(range(2 * needed + 100), True, lo=needed, key=enough)


def _votes_needed(query: "HeavyHitters", reports: int, recall: float) -> int:
    pruning, mechanism = query.make_pruning(reports), query.mechanism(reports)
    if mechanism is None:
        return pruning.threshold
    levels = len(query.descent) - 1
    inner, final = (
        NormalDist(0, 2**0.5 * mechanism.spending(spend).deviation)
        for spend in (1, pruning.final_spend(levels))
    )

    def chance(holders: int) -> float:
        kept = inner.cdf(holders - pruning.cut + 0.5) ** levels
        return kept * final.cdf(holders - pruning.threshold + 0.5)

    sure = max(pruning.cut, pruning.threshold) + mechanism.error
    return bisect_left(range(sure), recall, key=chance)


def forecast_random(query: "HeavyHitters", holders: Counts, mean_bytes: int | None) -> Forecast:
    reports = int(holders.sum())
    bits = min(query.searched_bits, _DISTINCT_BITS // query.stride * query.stride)
    rows = np.random.default_rng(0).integers(256, size=(len(holders), 8), dtype=np.uint8)
    search = t_heavy_hitters(bits, replace(query.make_pruning(reports), terminated=None))
    # Only the gentle search follows false prefixes as a matter of course.
    noise = query.gentle.mechanism if query.gentle else None
    _, top = simulate(search, PlainCounts(rows, holders), noise)
    kept = max(1, top.widths[-1] >> query.stride) if top.levels[-1] == bits - 1 else 1
    deeper = pairwise(query.descent[len(top.widths) - 1 :])
    widths = top.widths + tuple(kept << length - above for above, length in deeper)
    heavy = holders[holders >= query.cutoff(reports)]
    heavy = heavy if len(heavy) else holders[:1]
    # As if each heavy string had one heavy value in each field.
    widths += tuple(len(heavy) * stage.fanout for stage in query.stages for _ in stage.lengths)
    widths = (1, *widths) if query.blanks else widths
    counted = Forecast(query.levels[: len(widths)], widths, top.parents)
    if query.terminated and mean_bytes is not None:
        counted = _skipping(query, counted, query.terminated, mean_bytes, len(heavy))
    return query.complete_forecast(counted, heavy)


def _skipping(
    query: "HeavyHitters", full: Forecast, encoding: Terminated, mean: int, heavy: int
) -> Forecast:
    """The same if the heavy strings' sizes are spread evenly, and as widely as they can be."""
    spread = max(0, min(mean - encoding.LEAST_SIZE, query.max_bytes - mean))
    places = (np.arange(heavy) + 0.5) / heavy
    ends = 8 * (np.rint(mean + spread * (2 * places - 1)) + 1)
    # The gentle search leaves out the candidates whose symbols no string has.
    valid, size = _valid_share(encoding) if query.gentle else 1, encoding.SYMBOL_BITS
    widths = dict(zip(full.levels, full.widths, strict=True))
    going = heavy
    for above, length in pairwise(query.descent):
        going = int(np.count_nonzero(ends > above))
        share = going / heavy * valid ** ((length - above) / size)
        widths[length - 1] = ceil(widths[length - 1] * share)
    widths[query.searched_bits - 1] += heavy - going
    counted = {level: width for level, width in widths.items() if width}
    walked = (heavy - going) * query.searched_bits
    return Forecast(tuple(counted), tuple(counted.values()), full.parents, walked)


def _valid_share(encoding: Terminated) -> float:
    """The share of symbols that may follow an ordinary one. A string's first is often special."""
    size = encoding.SYMBOL_BITS
    firsts = prefix_sets.extend(prefix_sets.root(), 0, size)
    firsts = firsts[encoding.possible(firsts, 0, size, _LONG_ROW)]
    seconds = prefix_sets.extend(firsts[[len(firsts) // 2]], size, 2 * size)
    return float(encoding.possible(seconds, size, 2 * size, _LONG_ROW).mean())


def trial(stride: int, wide: bool) -> Trial:
    parents = max(2, 128 >> stride) if wide else 1
    kept, length, params = prefix_sets.extend(prefix_sets.root(), 0, 8)[:parents], 8, []
    for _ in range(_TRIAL_LEVELS):
        candidates = prefix_sets.extend(kept, length, length + stride)
        kept, length = candidates[:: 1 << stride], length + stride
        params.append(AggParam(length - 1, candidates))
    reports = _TRIAL_REPORTS if wide else max(_TRIAL_REPORTS, 8192 >> stride)
    return Trial(Scheme(Kind.POPLAR1, length), reports, tuple(params))
