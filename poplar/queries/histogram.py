"""The subset histogram (paper, section 4): one count, at the last level, over a hidden set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism
from poplar.queries import blanks, hashes, prefix_sets
from poplar.queries.cost import Forecast, Trial
from poplar.queries.encodings import BadValue, Rows, as_rows
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import IndexPart, Query
from poplar.queries.steps import Hit, Search
from poplar.queries.votes import Blank, Tally

MAX_SET = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Histogram(Query):
    """The index is the encoded string, or its hash if that is shorter.

    A client's copy has no `candidates`.
    """

    kind = "histogram"
    title = "Subset histogram"
    explanation = "They learned a count for each candidate, and for no other string."
    sought = "A count for each candidate string. Only the aggregators' files list the candidates."
    counted = "each candidate, and of no other string"
    narrowing_hint = "use fewer candidates"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is not None:
            raise InputError("heavy hitters need a threshold, and a histogram takes none")
        if self.stride > 1:
            raise InputError("a histogram takes neither a stride nor a long-string scheme")
        if self.raw_bits is not None:
            raise InputError("unpadded strings are for heavy hitters in hex")
        if self.candidates is not None:
            object.__setattr__(self, "candidates", self._as_set(self.candidates))

    def _as_set(self, candidates: Iterable[str]) -> tuple[str, ...]:
        """Canonical and sorted, so that two copies of one set are equal."""
        distinct = set()
        for position, candidate in enumerate(candidates, 1):
            try:
                distinct.add(self.fit(candidate))
            except InputError as error:
                raise BadValue("candidate", position, str(error)) from None
            if len(distinct) > MAX_SET:
                raise InputError(f"a histogram takes at most {MAX_SET:,} candidates")
        if not distinct:
            raise InputError("a histogram needs at least one candidate")
        return tuple(sorted(distinct))

    def _set(self) -> tuple[str, ...]:
        if self.candidates is None:
            raise InputError("this is a client's copy of the histogram, without the candidates")
        return self.candidates

    # Reports.

    def make_scheme(self) -> Scheme:
        return Scheme(Kind.HISTOGRAM, min(8 * (self.max_bytes + 1), hashes.BITS))

    def string_parts(self) -> list[IndexPart]:
        if self.max_bytes < hashes.SIZE:
            holds = f"the string: {self.encoder.LAYOUT}"
        else:
            holds = hashes.layout(self.encoder)
        return [IndexPart(self.scheme.bits, holds + "; all ones if too long" * (not self.blanks))]

    def validate(self, value: object) -> str:
        return self.encoder.canonical(value)

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        return self._indices(distinct)[order], None

    def _indices(self, values: Sequence[str]) -> Rows:
        """Each string's index.

        A string that is too long is in no set. Its client votes all the same, for a row that is no
        string's, because a missing report would tell the aggregators something about the string.
        """
        encoder, most = self.encoder, self.max_bytes
        indices = np.full((len(values), self.scheme.index_size), 0xFF, np.uint8)
        if self.blanks:
            indices[:] = blanks.row(Blank.TOO_LONG, self.scheme.index_size)
        fitting = [at for at, value in enumerate(values) if encoder.size(value) <= most]
        strings = [values[at] for at in fitting]
        if most < hashes.SIZE:
            indices[fitting] = encoder.pack(strings, most + 1)
        else:
            indices[fitting] = hashes.of_strings(encoder, strings)
        return indices

    # The search.

    @property
    def levels(self) -> tuple[int, ...]:
        return (self.scheme.bits - 1,)

    def cutoff(self, reports: int) -> None:
        return None

    def width(self, reports: int) -> int:
        return len(self._set()) + (len(Blank) if self.blanks else 0)

    def check_batch(self, reports: int) -> None:
        self._set()

    def search(self, reports: int, verify_key: bytes) -> Search:
        return self._count(self._set())

    def _count(self, candidates: Sequence[str]) -> Search:
        indices = self._indices(candidates)
        if self.blanks:
            indices = np.vstack([indices, *(blanks.row(b, indices.shape[1]) for b in Blank)])
        order = np.lexsort(indices.T[::-1])
        step = prefix_sets.count(indices[order], self.scheme.bits)
        places = tuple(np.flatnonzero(order >= len(candidates)).tolist())
        counts = yield replace(step, blank=places, too_long=places[1:])
        rows = zip(order, counts, strict=True)
        return [Hit(candidates[at], int(n)) for at, n in rows if at < len(candidates)]

    # Sensitivity: a report moves one count by one, and a blank in its place moves another.

    def mechanism(self, reports: int) -> Mechanism | None:
        return self.privacy.calibrate(2 if self.blanks else 1) if self.privacy else None

    def blank_error(self, reports: int) -> int:
        return mechanism.slack(len(Blank)) if (mechanism := self.mechanism(reports)) else 0

    # Cost, which owes nothing to the clients' strings.

    def forecast(self, tally: Tally, give_up_at: int | None = None) -> Forecast:
        return self.forecast_most(tally.total())

    def forecast_random(self, holders: Counts, mean_bytes: int | None = None) -> Forecast:
        return self.forecast_most(int(holders.sum()))

    def forecast_most(self, reports: int) -> Forecast:
        return Forecast(self.levels, (self.width(reports),), parents=1)

    def trial(self, wide: bool) -> Trial:
        size = self.scheme.index_size
        rows = as_rows([np.random.default_rng(0).bytes((32 if wide else 1) * size)], size)
        return Trial(self.scheme, 256, (AggParam(self.levels[0], np.unique(rows, axis=0)),))

    @property
    def strides(self) -> range:
        return range(1, 2)

    # Stored forms.

    def public(self) -> Self:
        """The copy for clients. Nothing in it depends on the candidates."""
        return replace(self, candidates=None)

    def committed(self) -> bytes:
        """Each candidate in UTF-8, after its length in four bytes."""
        encoded = (candidate.encode() for candidate in self.candidates or ())
        return b"".join(len(data).to_bytes(4) + data for data in encoded)
