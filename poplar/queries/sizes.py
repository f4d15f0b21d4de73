"""Which sizes of batch are worth collecting for a query."""

import math
from bisect import bisect_left
from fractions import Fraction

from poplar.errors import InputError
from poplar.queries.query import Query

_MOST_REPORTS = 2**40


def refusal(
    query: Query, min_batch: int, reports: int, basis: int | None = None, *, spent: bool = False
) -> str | None:
    """Why a batch of so many reports must not close, if it must not.

    `basis` is the size from which the threshold and the noise follow, if dropped reports add to it.
    Once the helper has `spent` the reports, a result that must be empty is no longer a cause.
    """
    basis = reports if basis is None else basis
    if reports < min_batch:
        return f"the minimum batch size is {min_batch:,}"
    if (cutoff := query.cutoff(basis) or 0) > reports and not spent:
        return f"no string could reach the threshold of {cutoff:,}"
    try:
        query.check_batch(basis)
    except InputError as error:
        return str(error)
    return None


def smallest_batch(query: Query, min_batch: int, dropped: int = 0) -> int | None:
    """The fewest reports that make a batch beside so many dropped ones, or None if none do."""

    def enough(reports: int) -> bool:
        # Dropped reports raise a relative threshold, but are never a reason to be too large.
        reaches = (query.cutoff(reports + dropped) or 0) <= reports
        return reaches and not refusal(query, min_batch, reports)

    too_few = size = max(min_batch, query.cutoff(1) or 1)
    while not enough(size):
        if size > _MOST_REPORTS:
            return None
        too_few, size = size, 2 * size
    return too_few + bisect_left(range(too_few, size), True, key=enough)


def bearable(max_rejected: Fraction) -> Fraction:
    """The share of rejections that a batch should survive. No limit is held to the usual one."""
    return max_rejected if max_rejected < 1 else Fraction(1, 10)


def sturdy_batch(min_batch: int, max_rejected: Fraction) -> int:
    """The fewest reports of which `min_batch` are left after the bearable rejections."""
    return math.floor((min_batch - 1) / (1 - bearable(max_rejected))) + 1


def largest_basis(query: Query, reports: int, total: int) -> int:
    """The most of `total` reports whose threshold these `reports` can still reach."""
    sizes = range(reports + 1, total + 1)
    return reports + bisect_left(sizes, True, key=lambda n: (query.cutoff(n) or 0) > reports)


def largest_batch(query: Query, min_batch: int, reports: int) -> int | None:
    """The most of these reports that make a batch, or None if they are too few.

    With a fixed threshold, more reports mean more candidates and more of the paper's noise, so a
    batch can be too large.
    """
    if not refusal(query, min_batch, reports):
        return reports
    smallest = smallest_batch(query, min_batch)
    if smallest is None or smallest > reports:
        return None
    sizes = range(smallest + 1, reports)
    return smallest + bisect_left(sizes, True, key=lambda n: bool(refusal(query, min_batch, n)))
