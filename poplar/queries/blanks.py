"""Blank reports: votes on a branch of the tree that no string has.

The branch starts with five ones. It is counted before anything else, so that a batch with too few
strings can be refused before any is exposed. The next step counts its half for strings that were
too long, and it is followed no further.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from poplar.queries import prefix_sets
from poplar.queries.encodings import Rows
from poplar.queries.steps import Count
from poplar.queries.votes import Blank

T = TypeVar("T")

BRANCH_BITS = 5
# The counts that a blank is in, each for one unit of the privacy budget. A string in place of a
# blank moves these as well as its own.
UNITS = 2


def row(blank: Blank, size: int) -> Rows:
    """The first `size` bytes of a blank's index."""
    return prefix_sets.pad(np.array([[blank.value]], np.uint8), size)


def counting_blanks(
    search: Callable[[int], Generator[Any, list[Any], T]],
) -> Generator[Any, list[Any], T]:
    """Count the blanks, and then run `search(blanks)`, whose first count must lie deeper."""
    (blanks,) = yield replace(prefix_sets.count(row(Blank.NOTHING, 1), BRANCH_BITS), blank=(0,))
    steps = search(blanks)
    step: Count = next(steps)
    candidates = step.param.array
    strings = int(np.searchsorted(candidates[:, 0], Blank.NOTHING.value))
    asked = np.vstack([candidates[:strings], row(Blank.TOO_LONG, candidates.shape[1])])
    spends = np.append(step.spends[:strings], 1)
    answer = yield replace(
        prefix_sets.count(asked, step.param.level + 1, spends), too_long=(strings,)
    )
    answer = [*answer[:strings], *[0] * (len(candidates) - strings)]
    try:
        while True:
            answer = yield steps.send(answer)
    except StopIteration as end:
        result: T = end.value
        return result
