"""The search for heavy prefixes (paper, section 5). The long-string schemes start with it too."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from poplar.queries import prefixes
from poplar.queries.encodings import Encoding, Rows
from poplar.queries.prefixes import Counts
from poplar.queries.steps import Count, Search


@dataclass(frozen=True)
class Rule:
    """Count every `stride` bits, and keep the `most` heaviest prefixes that reach the threshold.

    Only noise can lift more than `most` over it. The bound limits the work that a liar can cause.
    """

    stride: int
    threshold: int
    most: int


def descend(bits: int, rule: Rule) -> Generator[Count, list[Any], tuple[Rows, Counts]]:
    """Find the heavy prefixes of `bits` bits, and their counts."""
    kept, counts, length = prefixes.root(), prefixes.as_counts([]), 0
    for new_length in prefixes.schedule(0, bits, rule.stride):
        candidates = prefixes.extend(kept, length, new_length)
        counts = prefixes.as_counts((yield prefixes.count(candidates, new_length)))
        heavy = np.flatnonzero(counts >= rule.threshold)
        if len(heavy) > rule.most:
            heavy = np.sort(heavy[np.argsort(-counts[heavy], kind="stable")[: rule.most]])
        kept, counts, length = candidates[heavy], counts[heavy], new_length
        if not len(kept):
            break
    return kept, counts


def search(encoding: Encoding, bits: int, rule: Rule) -> Search:
    leaves, counts = yield from descend(bits, rule)
    return [encoding.hit(leaf.tobytes(), int(n)) for leaf, n in zip(leaves, counts, strict=True)]
