"""What a run or a collection found, and its JSON."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, NotRequired, Self, TypedDict

from msgspec import Meta, Struct, structs

from poplar import _validation
from poplar.crypto.core import backend
from poplar.errors import DecodeError
from poplar.queries import weights
from poplar.queries.dictionary import Dictionary, hashed_encoding
from poplar.queries.fields import MAX_FIELDS
from poplar.queries.query import Query
from poplar.queries.steps import Hit, LevelSummary, Outcome, ordered

# Without noise, a lower threshold reveals strings that only a handful of clients hold.
LOW_THRESHOLD = 10

# The members that have the same name and value in a `Result` and in its JSON.
_PLAIN = (
    *("task", "batch", "closed", "window", "reports", "rejected", "dropped"),
    *("threshold", "bits", "backend", "evaluations", "long_strings", "encoding"),
    *("blank", "too_long", "by", "weight", "max_weight", "prefixes"),
)
_MAX_NUMBER = 10**50  # Above any threshold, and far below where floats end.

# A result comes from another party, so these types allow only what every form can print.
_Text = Annotated[str, Meta(pattern=r"\A[^\ud800-\udfff]*\Z")]
_Time = Annotated[str, Meta(pattern=r"(?ai)\A\d{4}-\d\d-\d\dT[\d:.]{8,18}(Z|[+-]\d\d:\d\d)\Z")]
_Natural = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Real = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
_Estimate = Annotated[float, Meta(ge=-1e30, le=1e30)]


class _Row(Struct):
    value: _Text
    count: int
    problem: _Text | None = None
    error: Annotated[int, Meta(ge=0)] | None = None
    parts: "list[_Row] | None" = None
    median: _Estimate | None = None
    p95: _Estimate | None = None
    prefix: bool = False

    def hit(self) -> Hit:
        parts = None if self.parts is None else tuple(part.hit() for part in self.parts)
        members: dict[str, Any] = structs.asdict(self) | {"parts": parts}
        return Hit(**members)

    def numbers(self, fields: int) -> Iterator[int]:
        """Its own and its parts', which may be nested once for each of so many fields."""
        if self.parts is not None and not fields:
            raise ValueError("a row has parts for no field")
        yield from (self.count, self.error or 0)
        for part in self.parts or ():
            yield from part.numbers(fields - 1)


class _Guarantee(TypedDict):
    epsilon: _Real
    delta: _Real
    noise: _Text
    scale: _Real
    error: int
    blank_error: NotRequired[int]
    band: NotRequired[Annotated[list[int], Meta(min_length=2, max_length=2)]]


class Window(TypedDict):
    start: _Time
    end: _Time


class _Document(Struct):
    """A result's JSON. Unknown members are ignored, since a later version may add some."""

    results: list[_Row]
    reports: _Natural
    rejected: _Natural
    threshold: int | None
    bits: _Natural
    backend: _Text
    evaluations: _Natural
    seconds: dict[_Text, _Real]
    long_strings: _Text | None
    privacy: _Guarantee | None
    levels: list[LevelSummary]
    task: _Text | None = None
    batch: _Natural | None = None
    closed: _Time | None = None
    dropped: _Natural = 0
    encoding: _Text | None = None
    window: Window | None = None
    blank: int | None = None
    too_long: int | None = None
    by: Annotated[list[_Text], Meta(max_length=MAX_FIELDS)] = []
    weight: _Text | None = None
    max_weight: Annotated[int, Meta(ge=1, le=weights.MAX_WEIGHT)] | None = None
    prefixes: bool = False

    def __post_init__(self) -> None:
        # Thresholds and noise can pass 64 bits, which is as far as msgspec's own bounds go.
        numbers = [self.threshold or 0, self.blank or 0, self.too_long or 0]
        numbers += [number for row in self.results for number in row.numbers(len(self.by))]
        numbers += [number for level in self.levels for number in vars(level).values()]
        if self.privacy is not None:
            numbers += [self.privacy["error"], *self.privacy.get("band", [])]
            numbers += [self.privacy.get("blank_error", 0)]
        if any(abs(number) >= _MAX_NUMBER for number in numbers):
            raise ValueError("a number is out of range")


@dataclass(frozen=True)
class Result:
    """The strings that were found, by falling count and then by value, and how the run went.

    `counts` maps each string to its count. `hits` has the same rows, each with a `problem` if its
    value is only a stand-in. Under differential privacy, `guarantee` has the error bound, and a
    row may have a smaller `error` of its own.

    A collected result names its `task`, its `batch`, and when that `closed`, in RFC 3339.
    `reports` includes the `rejected` ones. The leader also acknowledged the `dropped` ones, which
    are in no batch. If the task has windows, the reports were made within `window`.

    Where clients can send blanks, `blank` counts them, and `too_long` those among them that stood
    for a string that did not fit. `by` names the fields, by which each row has `parts`. With a
    `max_weight`, the rows and the threshold are in units of weight. With `prefixes`, a row may
    be a heavy `prefix`, whose `error` can be larger than the guarantee's.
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
    task: str | None = None
    batch: int | None = None
    closed: str | None = None
    dropped: int = 0
    encoding: str | None = None
    window: Window | None = None
    blank: int | None = None
    too_long: int | None = None
    by: list[str] = field(default_factory=list)
    weight: str | None = None
    max_weight: int | None = None
    prefixes: bool = False

    @cached_property
    def counts(self) -> dict[str, int]:
        return {hit.value: hit.count for hit in self.hits}

    @property
    def warnings(self) -> list[str]:
        """What whoever reads this result should know about the clients' privacy."""
        if self.task is None or self.guarantee or self.threshold is None:
            return []
        if (votes := self.threshold // (self.max_weight or 1)) >= LOW_THRESHOLD:
            return []
        holders = "a single client" if votes == 1 else f"only {votes} clients"
        return [
            f"The threshold was {self.threshold} and there was no noise, so a string held by "
            f"{holders} is revealed. Create a new task with a higher --threshold, with a higher "
            "--min-batch if the threshold is a percentage, or with noise (--epsilon)."
        ]

    @classmethod
    def of(
        cls, query: Query, outcome: Outcome, seconds: Mapping[str, float], basis: int | None = None
    ) -> Self:
        """The threshold and the noise follow from `basis` reports: by default, the outcome's."""
        basis = outcome.reports if basis is None else basis
        voters = query.voters(basis, outcome.blank or 0)
        hits, cutoff, guarantee = outcome.hits, query.cutoff(voters), query.guarantee(basis)
        if guarantee and "band" in guarantee:
            guarantee["band"] = (query.guarantee(voters) or guarantee)["band"]
        if guarantee and query.blanks:
            guarantee["blank_error"] = query.blank_error(basis)
        if query.max_weight:
            noise = guarantee["error"] if guarantee else 0
            hits = [weights.as_sum(hit, query.max_weight, noise) for hit in hits]
            cutoff = cutoff and cutoff * query.max_weight
        return cls(
            hits=ordered(hits),
            reports=outcome.reports,
            rejected=outcome.rejected,
            threshold=cutoff,
            bits=query.scheme.bits,
            backend=backend(),
            evaluations=outcome.evaluations,
            seconds={"shard": 0.0, "aggregate": 0.0, **seconds},
            long_strings=query.long_strings,
            encoding=query.encoding,
            guarantee=guarantee,
            levels=outcome.levels,
            blank=outcome.blank,
            too_long=outcome.too_long,
            by=[each.name for each in query.fields],
            weight=query.weight,
            max_weight=query.max_weight,
            prefixes=bool(query.prefixes),
        )

    def labelled(self, dictionary: Iterable[str] | Dictionary) -> Self:
        """A copy in which each hash that one of these strings has is replaced by that string.

        It is for a result of the hash scheme. A hash that several of them share stays, and its
        `problem` lists them.
        """
        encoding = hashed_encoding(self.long_strings, self.encoding)
        known = dictionary if isinstance(dictionary, Dictionary) else Dictionary(dictionary)
        return replace(
            self,
            hits=ordered([known.label(hit, encoding) for hit in self.hits]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--json` prints it."""
        return {
            "results": list(map(_row, self.hits)),
            **{name: getattr(self, name) for name in _PLAIN},
            "seconds": dict(self.seconds),
            "privacy": self.guarantee,
            "levels": [asdict(level) for level in self.levels],
            "warnings": self.warnings,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote."""
        document = _validation.convert(
            data, _Document, lambda cause: DecodeError(f"the result is malformed: {cause}")
        )
        return cls(
            hits=[row.hit() for row in document.results],
            seconds=document.seconds,
            guarantee=None if document.privacy is None else dict(document.privacy),
            levels=document.levels,
            **{name: getattr(document, name) for name in _PLAIN},
        )


def _row(hit: Hit) -> dict[str, Any]:
    row = {name: value for name, value in vars(hit).items() if value is not None}
    if not hit.prefix:
        del row["prefix"]
    if hit.parts is not None:
        row |= {"parts": list(map(_row, hit.parts)), "remainder": hit.remainder}
    return row
