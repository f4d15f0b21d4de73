"""What every kind of query has: its settings, and what the rest of Poplar may ask of it.

Each kind is a subclass in a module of its own, and `kinds.py` chooses among them.
"""

import dataclasses
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from poplar.crypto.scheme import Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism, Privacy
from poplar.privacy.noise import Noise
from poplar.queries import fields, weights
from poplar.queries.cost import Forecast, Trial
from poplar.queries.encodings import ENCODINGS, Encoding, Rows
from poplar.queries.fields import Field
from poplar.queries.prefix_sets import Counts
from poplar.queries.settings import check_choice, check_range
from poplar.queries.steps import Search
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank, Tally, TooLongError, Vote, WithFields, lay_out

MAX_BYTES = 4 << 20
MAX_STRIDE = 8
# A task's stride is fixed before any batch is known, so it is chosen for one of this size.
USUAL_BATCH = 1_000_000

_NEWER_SETTINGS = ("padding", "pruning", "hash_bits", "by", "prefixes")
# Newer too, and of use to every kind.
_BLANK_SETTINGS = ("blanks", "weight", "max_weight")
# What a new task is given, where the other settings say what its user asked for.
_CHOSEN = ("stride", "padding", "pruning", "hash_bits", "blanks")
_STORED = ("epsilon", "delta", "noise")  # of the privacy settings


class IndexPart(NamedTuple):
    """So many bits of an index and, for users, what they hold."""

    bits: int
    holds: str


@dataclass(frozen=True, kw_only=True)
class Query(ABC):
    """Everything that defines a computation. A kind refuses the settings that it has no use for.

    `raw_bits` replaces padded hex by strings of exactly that many bits. Release 0.1 lacks the
    settings after it, so they are stored only where they are set: `padding` may be "skip",
    `pruning` may be "gentle", `hash_bits` shortens the hash that stands for a long string, and
    `blanks` may be "count". `by` has the fields, and `weight` is what the weight is called.
    With `prefixes`, the result has heavy prefixes too.
    """

    # The two names by which a stored query, and a result, tell their kind.
    kind: ClassVar[str]
    long_strings: ClassVar[str | None] = None
    most_bytes: ClassVar[int] = MAX_BYTES
    # Whether a result has only hashes, until strings that the analyst knows name them.
    needs_dictionary: ClassVar[bool] = False
    # Those of `_NEWER_SETTINGS` that the kind has a use for.
    takes: ClassVar[tuple[str, ...]] = ()
    # For users: its name, what the counted prefixes are, and how to make a level narrower.
    title: ClassVar[str]
    explanation: ClassVar[str] = ""
    narrowing_hint: ClassVar[str]
    # For `description.py`: what the result has, and what the aggregators learn a count of.
    sought: ClassVar[str]
    counted: ClassVar[str]

    threshold: Threshold | None = None
    candidates: tuple[str, ...] | None = field(default=None, repr=False)
    encoding: str = "text"
    max_bytes: int = 31
    privacy: Privacy | None = None
    stride: int = 1
    raw_bits: int | None = None
    padding: str | None = None
    pruning: str | None = None
    hash_bits: int | None = None
    by: tuple[str, ...] | None = None
    prefixes: bool | None = None
    blanks: str | None = None
    weight: str | None = None
    max_weight: int | None = None

    def __post_init__(self) -> None:
        check_choice("the encoding", self.encoding, tuple(ENCODINGS))
        check_range("the stride", self.stride, 1, MAX_STRIDE)
        check_range("max_bytes", self.max_bytes, ENCODINGS[self.encoding].LEAST_SIZE, MAX_BYTES)
        object.__setattr__(self, "prefixes", bool(self.prefixes) or None)
        for name in _NEWER_SETTINGS:
            if getattr(self, name) is not None and name not in self.takes:
                this = (
                    f"the {self.long_strings} scheme"
                    if self.long_strings
                    else f"a {self.kind} query"
                )
                if name == "by":
                    raise InputError(f"{this} has no fields: plain strings and the hash scheme do")
                raise InputError(f"{this} has no use for the setting {name!r}")
        if self.by is not None:
            object.__setattr__(self, "by", tuple(map(str, self.fields)) or None)
        if self.blanks is not None:
            check_choice("blanks", self.blanks, ("count",))
        if self.weight is not None:
            object.__setattr__(self, "weight", fields.check_name(self.weight))
            if self.max_weight is None:
                raise InputError("a weight needs --max-weight, the most that one client can add")
        if self.max_weight is not None:
            check_range("max_weight", self.max_weight, 1, weights.MAX_WEIGHT)
            if not self.blanks:
                raise InputError("a weight needs blank reports, which release 0.1 lacks")

    @classmethod
    def new(cls, *, reports: int = USUAL_BATCH, **settings: Any) -> Self:
        """The query for a new task or a one-machine run, with every newer setting that helps.

        If no stride is given, one may be chosen that suits so many `reports`.
        """
        return cls(**settings)

    def asked(self) -> dict[str, Any]:
        """The settings from which `new` would make a query like this one, of any kind."""
        names = (each.name for each in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in _CHOSEN}

    # Reports.

    @cached_property
    def encoder(self) -> Encoding:
        return ENCODINGS[self.encoding]

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        return fields.parse(() if self.by is None else self.by)

    @property
    def missing_fields(self) -> bytes:
        """The end of the index of a string that comes with no fields."""
        return b"".join(each.missing for each in self.fields)

    @cached_property
    def scheme(self) -> Scheme:
        return self.make_scheme()

    @abstractmethod
    def make_scheme(self) -> Scheme: ...

    @abstractmethod
    def string_parts(self) -> list[IndexPart]:
        """The parts of an index that come before its fields."""

    @property
    def vdaf_configuration(self) -> bytes:
        """The field of that name in DAP's TaskConfiguration."""
        return self.scheme.bits.to_bytes(2)

    def fit(self, value: object) -> str:
        """The canonical form of a string that is within the size, or an `InputError`."""
        value = self.encoder.canonical(value)
        if self.encoder.size(value) > self.max_bytes:
            raise TooLongError(self.encoder.too_long(value, self.max_bytes))
        return value

    def validate(self, value: object) -> str:
        """The canonical form of a string that a client may send, or an `InputError`."""
        return self.fit(value)

    def read(
        self, value: object, by: Mapping[str, object] | None = None, weight: object = None
    ) -> tuple[Vote, float]:
        """What a client has to say, checked, and the chance that its report says it."""
        string, packed = self.validate(value), fields.pack(self.fields, by)
        vote = WithFields(string, packed) if packed else string
        if self.max_weight is not None:
            return vote, weights.chance(weight, self.max_weight)
        if weight is not None:
            raise InputError("a weight was given, and the query has none")
        return vote, 1.0

    def vote(
        self, value: object, by: Mapping[str, object] | None = None, weight: object = None
    ) -> Vote:
        """What a client's report says. With a weight, that is a matter of chance."""
        return weights.toss(*self.read(value, by, weight))

    def read_row(self, row: object) -> tuple[Vote, float]:
        """`read`, for a string or, if there is more, a tuple of it, its fields and its weight."""
        if not (self.by or self.max_weight):
            return self.validate(row), 1.0
        names = [each.name for each in self.fields]
        shape = ["string", *names, *(["weight"] if self.max_weight else [])]
        if not isinstance(row, tuple | list) or len(row) != len(shape):
            raise InputError(f"expected a tuple of {', '.join(shape)}")
        by = dict(zip(names, row[1:], strict=False))
        return self.read(row[0], by, row[-1] if self.max_weight else None)

    def measure(self, votes: Sequence[Vote]) -> tuple[Rows, Rows | None]:
        """Each vote's index and, if the reports carry one, its payload."""
        if not self.blanks and any(isinstance(vote, Blank) for vote in votes):
            raise InputError("this task takes no blank reports")

        def checked(distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
            return self.measure_valid([self.validate(value) for value in distinct], order)

        return lay_out(votes, checked, self.missing_fields)

    @abstractmethod
    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        """The same for the valid string `distinct[i]`, for each i in `order`, without fields."""

    # The search.

    @property
    @abstractmethod
    def levels(self) -> tuple[int, ...]:
        """Every level that the search can count."""

    @abstractmethod
    def cutoff(self, reports: int) -> int | None:
        """The count that makes a string heavy in a batch of this size, if there is a threshold."""

    def voters(self, reports: int, blank: int) -> int:
        """The size of batch that the cutoff follows from, once the blanks have been counted."""
        return reports

    @abstractmethod
    def width(self, reports: int) -> int:
        """The most candidates that a level can have, whatever the strings."""

    @abstractmethod
    def check_batch(self, reports: int) -> None:
        """Refuse a batch of this size, before any report is used, if the search cannot work."""

    @abstractmethod
    def search(self, reports: int, verify_key: bytes) -> Search:
        """The steps for a batch of this size. Both aggregators derive the same ones."""

    # Sensitivity.

    @abstractmethod
    def mechanism(self, reports: int) -> Mechanism | None:
        """The noise for a batch of this size, if there is any."""

    def noise(self, reports: int) -> Noise | None:
        """A fresh supply of one aggregator's noise, which the caller closes."""
        if (mechanism := self.mechanism(reports)) is None:
            return None
        return Noise(mechanism, len(self.candidates or ()) or 1 << self.stride, self.spends())

    def spends(self) -> list[int]:
        """The units of the privacy budget that a count may spend, if not one."""
        return []

    def guarantee(self, reports: int) -> dict[str, Any] | None:
        """The guarantee and the bounds on the error, as a result carries them."""
        mechanism = self.mechanism(reports)
        return mechanism.describe(self.cutoff(reports)) if mechanism else None

    def blank_error(self, reports: int) -> int:
        """How far noise can move the count of blanks."""
        return mechanism.error if (mechanism := self.mechanism(reports)) else 0

    def fewest_reports(self, accuracy: Fraction) -> int | None:
        """The batch size from which the search works, and errs by under that share of the cutoff.

        None without noise, or where there is no threshold that grows with the batch.
        """
        return None

    def holders_needed(self, reports: int, recall: float = 0.9) -> int | None:
        """An estimate of the votes with which a string is found so often, if there is a search."""
        return None

    # Cost.

    @abstractmethod
    def forecast(self, tally: Tally, give_up_at: int | None = None) -> Forecast:
        """The search's steps on these strings, until it follows over `give_up_at` prefixes."""

    @abstractmethod
    def forecast_random(self, holders: Counts, mean_bytes: int | None = None) -> Forecast:
        """The same for random strings, by default of the full size, with so many holders."""

    @abstractmethod
    def forecast_most(self, reports: int) -> Forecast:
        """The same for the strings that cost the most."""

    @abstractmethod
    def trial(self, wide: bool) -> Trial:
        """A few narrow or wide levels like this query's, on which to time the kernel."""

    def rough_cost(self, tally: Tally) -> float:
        """One report's cost in evaluations, for choosing between kinds that give one result."""
        return sum(self.forecast(tally).costs(self.scheme))

    @property
    def strides(self) -> Sequence[int]:
        """The strides that this kind takes."""
        return range(1, MAX_STRIDE + 1)

    @property
    def shrinking_hint(self) -> str | None:
        """For users: a flag that would make the reports smaller."""
        return None

    def over_windows(self, windows: int) -> Self:
        """The query for a batch that joins so many windows, which takes more noise."""
        return (
            replace(self, privacy=replace(self.privacy, windows=windows)) if self.privacy else self
        )

    # Stored forms.

    def public(self) -> Self:
        """The copy for clients."""
        return self

    def committed(self) -> bytes:
        """What `public` leaves out, and a task's ID commits to."""
        return b""

    def fingerprint(self) -> bytes:
        """A hash of the whole query. It lets anyone test a guess at the set: never publish it."""
        text = json.dumps(self.to_dict(), sort_keys=True)
        return hashlib.sha256(b"poplar query 1\0" + text.encode()).digest()

    def to_dict(self, public: bool = False) -> dict[str, Any]:
        """A flat table for TOML or JSON, which `kinds.read_query` reads."""
        table = {
            "kind": self.kind,
            "threshold": self.threshold and str(self.threshold),
            "encoding": self.encoding,
            "max_bytes": self.max_bytes,
            "raw_bits": self.raw_bits,
            "long_strings": self.long_strings,
            "stride": self.stride,
            **{name: getattr(self, name) for name in (*_NEWER_SETTINGS, *_BLANK_SETTINGS)},
            "by": self.by and list(self.by),
            **({name: getattr(self.privacy, name) for name in _STORED} if self.privacy else {}),
            "candidates": list(self.candidates) if self.candidates and not public else None,
        }
        return {name: value for name, value in table.items() if value is not None}
