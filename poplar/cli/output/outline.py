"""A result's rows and their parts as one list, in the order in which people read them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from poplar.queries.result import Result
    from poplar.queries.steps import Hit


@dataclass(frozen=True)
class Line:
    """A row, or without a `hit` the remainder of a row, under the values in `above`.

    `field` is what it is a value of, and `whole` the count of which it is a share.
    """

    hit: "Hit | None"
    count: int
    above: tuple[str, ...]
    field: str | None
    whole: int
    estimates: str = ""

    @property
    def share(self) -> str:
        return f"{self.count / max(1, self.whole):.2%}"


def lines(result: "Result") -> list[Line]:
    return list(_lines(result.hits, (), [None, *result.by], total(result)))


def total(result: "Result") -> int:
    """What the strings are a share of: the reports that are not blank, or their weight."""
    blank, weight = result.blank or 0, result.max_weight or 1
    # A count that noise alone could give is no reason to move every share.
    if blank <= _blank_error(result):
        return result.reports * weight
    # Where nearly all are blank, their noise could leave less than one row has.
    return max((result.reports - blank) * weight, result.hits[0].count if result.hits else 0)


def total_bounds(result: "Result") -> tuple[int, int]:
    """The least and the most that the total can be, without the noise in the count of blanks."""
    strings, error = result.reports - (result.blank or 0), _blank_error(result)
    least, most = (min(max(strings + by, 0), result.reports) for by in (-error, error))
    return least * (result.max_weight or 1), most * (result.max_weight or 1)


def _blank_error(result: "Result") -> int:
    error: int = (result.guarantee or {}).get("blank_error", 0)
    return error


def _lines(
    hits: "Sequence[Hit]", above: tuple[str, ...], fields: list[str | None], whole: int
) -> Iterator[Line]:
    for hit in hits:
        yield Line(hit, hit.count, above, fields[0], whole, _estimates(hit))
        if hit.parts is not None:
            path = (*above, hit.value)
            yield from _lines(hit.parts, path, fields[1:], hit.count)
            if hit.remainder:
                yield Line(None, hit.remainder, path, fields[1], hit.count)


def _estimates(hit: "Hit") -> str:
    if hit.median is None or hit.p95 is None or not (buckets := hit.parts):
        return ""
    totals = list(accumulate(bucket.count for bucket in buckets))

    def about(number: float, share: float) -> str:
        """In the first and the last bucket, all that is known is the bucket."""
        place = next((at for at, total in enumerate(totals) if total >= share * totals[-1]), 0)
        if place in (0, len(buckets) - 1):
            return buckets[place].value
        return f"{float(f'{number:.3g}'):,.12g}"

    return f"median {about(hit.median, 0.5)}, 95th percentile {about(hit.p95, 0.95)}"
