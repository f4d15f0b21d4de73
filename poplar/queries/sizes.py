"""Which sizes of batch are worth collecting for a query."""

from bisect import bisect_left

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


def smallest_batch(query: Query, min_batch: int) -> int | None:
    """The fewest reports that make a batch, or None if no number does."""
    too_few = size = max(min_batch, query.cutoff(1) or 1)
    while refusal(query, min_batch, size):
        if size > _MOST_REPORTS:
            return None
        too_few, size = size, 2 * size
    sizes = range(too_few, size)
    return too_few + bisect_left(sizes, True, key=lambda n: not refusal(query, min_batch, n))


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
