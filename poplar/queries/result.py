"""What a run or a collection found."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from poplar.crypto.core import backend
from poplar.errors import DecodeError
from poplar.queries.query import Query
from poplar.queries.steps import Hit, LevelSummary, Outcome

_PLAIN = ("reports", "rejected", "threshold", "bits", "backend", "evaluations")
_MAX_NUMBER = 10**50  # Above any threshold, and far below where floats end.
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Result:
    """The strings that were found, by falling count and then by value, and how the run went.

    `counts` maps each string to its count. `hits` has the same rows, each with a `problem` if its
    value is only a stand-in. Under differential privacy, `guarantee` has the error bound.
    """

    hits: list[Hit]
    reports: int
    rejected: int
    threshold: int | None
    bits: int
    backend: str
    evaluations: int
    seconds: dict[str, float]
    long_strings: str | None
    guarantee: dict[str, Any] | None
    levels: list[LevelSummary] = field(repr=False)

    @cached_property
    def counts(self) -> dict[str, int]:
        return {hit.value: hit.count for hit in self.hits}

    @classmethod
    def of(cls, query: Query, outcome: Outcome, seconds: Mapping[str, float]) -> Self:
        threshold, mechanism = query.cutoff(outcome.reports), query.mechanism(outcome.reports)
        return cls(
            hits=sorted(_distinct(outcome.hits), key=lambda hit: (-hit.count, hit.value)),
            reports=outcome.reports,
            rejected=outcome.rejected,
            threshold=threshold,
            bits=query.scheme.bits,
            backend=backend(),
            evaluations=outcome.evaluations,
            seconds={"shard": 0.0, "aggregate": 0.0, **seconds},
            long_strings=query.long_strings,
            guarantee=mechanism.describe(threshold) if mechanism else None,
            levels=outcome.levels,
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--json` prints it."""
        return {
            "results": [
                {"value": hit.value, "count": hit.count}
                | ({"problem": hit.problem} if hit.problem else {})
                for hit in self.hits
            ],
            **{name: getattr(self, name) for name in _PLAIN},
            "seconds": dict(self.seconds),
            "long_strings": self.long_strings,
            "privacy": self.guarantee,
            "levels": [asdict(level) for level in self.levels],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote."""
        try:
            result = cls(
                hits=[Hit(**row) for row in data["results"]],
                seconds={name: float(value) for name, value in dict(data["seconds"]).items()},
                long_strings=data["long_strings"],
                guarantee=None if data["privacy"] is None else dict(data["privacy"]),
                levels=[LevelSummary(**level) for level in data["levels"]],
                **{name: data[name] for name in _PLAIN},
            )
        except (KeyError, TypeError, ValueError, OverflowError):
            raise DecodeError("the result lacks a field, or has one of the wrong shape") from None
        if not _well_typed(result):
            raise DecodeError("the result has a field of the wrong type, or out of range")
        return result


def _well_typed(result: Result) -> bool:
    """Whether every field can be printed: a result comes from another party."""
    numbers = [result.reports, result.rejected, result.bits, result.evaluations]
    numbers += [hit.count for hit in result.hits]
    numbers += [number for level in result.levels for number in vars(level).values()]
    numbers += [] if result.threshold is None else [result.threshold]
    reals: list[Any] = [*result.seconds.values()]
    optional = (result.long_strings, *(hit.problem for hit in result.hits))
    texts: list[Any] = [result.backend, *result.seconds, *(hit.value for hit in result.hits)]
    texts += [text for text in optional if text is not None]
    if result.guarantee is not None:
        noise = dict(result.guarantee)
        band = noise.pop("band", [0, 0])
        reals += [noise.pop(name, None) for name in ("epsilon", "delta", "scale")]
        texts.append(noise.pop("noise", None))
        if noise.keys() != {"error"} or type(band) is not list or len(band) != 2:
            return False
        numbers += [noise["error"], *band]
    return (
        all(type(n) is int and abs(n) < _MAX_NUMBER for n in numbers)
        and all(type(x) is float and 0 <= x < math.inf for x in reals)
        and all(type(t) is str and not _SURROGATE.search(t) for t in texts)
    )


def _distinct(hits: list[Hit]) -> list[Hit]:
    """Prime a stand-in until it differs from every other value: clients can send any text."""
    result = [hit for hit in hits if hit.problem is None]
    taken = {hit.value for hit in result}
    for hit in (hit for hit in hits if hit.problem is not None):
        while hit.value in taken:
            hit = replace(hit, value=hit.value + "'")
        taken.add(hit.value)
        result.append(hit)
    return result
