"""Heavy hitters (paper, section 5): the strings that at least a threshold of clients hold."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism
from poplar.queries import blanks, breakdowns, estimates, hashes, heavy_prefixes, prefix_sets
from poplar.queries.breakdowns import Stage
from poplar.queries.budget import within_budget
from poplar.queries.cost import SHARD_COST, SKETCH_COST, WALK_COST, Forecast, Trial
from poplar.queries.encodings import ENCODINGS, NESTED, TERMINATED, Encoding, Raw, Rows, Terminated
from poplar.queries.gentle import Gentle
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import USUAL_BATCH, IndexPart, Query
from poplar.queries.search import Found, Pruning, t_heavy_hitters
from poplar.queries.settings import check_choice, check_range
from poplar.queries.simulation import PlainCounts, simulate
from poplar.queries.steps import Hit, Search
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Tally, lay_out

T = TypeVar("T")

# Poplar1 numbers its levels in 16 bits.
MAX_BITS = 1 << 16
# The most candidates on a level that a stride may lead to.
MAX_WIDTH = 1 << 24
# The same for a stride or a threshold that we choose.
CHOSEN_WIDTH = 1 << 22
# An honest string shares a hash this long with one of 2^20 heavy ones with a chance of 2^-44.
SHORT_HASH_BITS = 64

# Those of a report in the payload scheme.
_PAYLOAD_BITS = 384


@dataclass(frozen=True, kw_only=True)
class HeavyHitters(Query):
    """The index is the encoded string. The long-string schemes search for a hash in its place."""

    kind = "heavy-hitters"
    most_bytes: ClassVar[int] = MAX_BITS // 8 - 1
    takes: ClassVar[tuple[str, ...]] = ("padding", "pruning", "by", "prefixes")
    # For the gentle search, in order. Four bits halve the noise of one, for twice the evaluations.
    preferred_strides: ClassVar[tuple[int, ...]] = (4, 2, 1)
    # The most paths that are followed under one heavy prefix, once the search has found it.
    most_paths: ClassVar[int] = 1
    title = "Heavy hitters"
    narrowing_hint = "raise the threshold"
    sought = "Each string that {heavy}, with its count."
    counted = "every prefix that extends a heavy one"

    threshold: Threshold

    def __post_init__(self) -> None:
        if self.threshold is None:
            raise InputError("heavy hitters need a threshold")
        if self.candidates is not None:
            raise InputError("give either a threshold or candidates")
        if self.raw_bits is not None:
            check_range("the number of bits", self.raw_bits, 1, MAX_BITS)
            if self.encoding != "hex":
                raise InputError("unpadded strings are for heavy hitters in hex")
            if self.raw_bits % 8 and (self.by or self.blanks):
                raise InputError("fields and weights need strings of whole bytes")
            object.__setattr__(self, "max_bytes", (self.raw_bits - 1) // 8)
        super().__post_init__()
        if self.max_bytes > self.most_bytes:
            raise InputError(
                f"max_bytes is {self.max_bytes:,}, and strings over {self.most_bytes:,} bytes need "
                "the hash scheme, or the payload scheme, which has no differential privacy"
            )
        if self.padding is not None:
            check_choice("padding", self.padding, ("skip",))
            check_choice("to skip the padding, the encoding", self.encoding, tuple(TERMINATED))
        if self.prefixes:
            heavy_prefixes.check(self.encoding, self.stride)
        if self.pruning is not None:
            check_choice("pruning", self.pruning, ("gentle",))
            if self.privacy is None or self.privacy.noise != "gaussian":
                raise InputError("gentle pruning is for Gaussian noise")
        elif self.threshold.automatic:
            raise InputError(
                "the threshold auto follows from the noise: it needs --epsilon and --delta, and "
                "neither --noise laplace nor --compatible"
            )
        if self.hash_bits is not None:
            check_range("hash_bits", self.hash_bits, 32, hashes.BITS)
            if self.hash_bits % 8:
                raise InputError(f"hash_bits must be a multiple of 8, not {self.hash_bits}")

    @classmethod
    def new(cls, *, reports: int = USUAL_BATCH, **settings: Any) -> Self:
        privacy, encoding = settings.get("privacy"), settings.get("encoding", cls.encoding)
        noise = privacy.noise if privacy else None
        helpful: dict[str, Any] = {
            "padding": "skip" if encoding in tuple(TERMINATED) else None,
            "pruning": "gentle" if noise == "gaussian" else None,
            # Laplace noise is there to reproduce the paper.
            "hash_bits": None if noise == "laplace" else SHORT_HASH_BITS,
        }
        query = cls(**{name: helpful[name] for name in cls.takes if name in helpful} | settings)
        if query.gentle is None or "stride" in settings:
            return query
        # Where it is no byte, a stride of one symbol leaves out the most candidates.
        symbol = query.terminated.SYMBOL_BITS if query.terminated else 8
        strides = (symbol, *cls.preferred_strides) if symbol < 8 else cls.preferred_strides
        options = [replace(query, stride=stride) for stride in strides if stride in query.strides]
        return next((option for option in options if option.suits(reports)), options[0])

    @property
    def strides(self) -> Sequence[int]:
        return heavy_prefixes.strides(self.encoding) if self.prefixes else super().strides

    def suits(self, reports: int) -> bool:
        """Whether the noise and the cap on work both allow this stride, for so many reports."""
        quiet = self.cutoff(reports) >= self.least_threshold
        return quiet and self.inner_width(reports) <= CHOSEN_WIDTH

    # Reports.

    @property
    def terminated(self) -> Terminated | None:
        """The encoding, if the search skips its padding."""
        return TERMINATED[self.encoding] if self.padding else None

    @cached_property
    def encoder(self) -> Encoding:
        if self.raw_bits is not None:
            return Raw(self.raw_bits)
        return self.terminated or ENCODINGS[self.encoding]

    @property
    def searched_bits(self) -> int:
        """The length of the start of an index, which is the same for all who hold one string."""
        return 8 * self._lead + (self.raw_bits or 8 * (self.max_bytes + 1))

    @property
    def _lead(self) -> int:
        """The zero bytes before a row. In hex, a row could otherwise lie among the blanks."""
        return int(bool(self.blanks) and self.encoding == "hex")

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return breakdowns.stages(self.fields, self.searched_bits, self.stride)

    def make_scheme(self) -> Scheme:
        bits = self.stages[-1].end if self.stages else self.searched_bits
        if bits > MAX_BITS:
            raise InputError(f"a report would have {bits:,} bits, and the limit is {MAX_BITS:,}")
        return Scheme(Kind.POPLAR1, bits)

    def string_parts(self) -> list[IndexPart]:
        row = IndexPart(self.searched_bits - 8 * self._lead, f"the string: {self.encoder.LAYOUT}")
        return [IndexPart(8, "zeros"), row] if self._lead else [row]

    def searched_rows(self, distinct: list[str]) -> Rows:
        """Those bits of each string's index."""
        rows = self.encoder.pack(distinct, self.max_bytes + 1)
        return np.pad(rows, ((0, 0), (self._lead, 0))) if self._lead else rows

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        return self.searched_rows(distinct)[order], None

    # The search.

    @cached_property
    def levels(self) -> tuple[int, ...]:
        first = [blanks.BRANCH_BITS] if self.blanks else []
        return tuple(length - 1 for length in (*first, *self.descent, *self.later_lengths()))

    @property
    def _uncounted(self) -> int:
        return blanks.BRANCH_BITS if self.blanks else 0

    @cached_property
    def descent(self) -> list[int]:
        """The prefix lengths at which the strings are counted."""
        return prefix_sets.schedule(0, self.searched_bits, self.stride, self._uncounted)

    def later_lengths(self) -> list[int]:
        """Those that are counted under the heavy strings."""
        return [length for stage in self.stages for length in stage.lengths]

    @cached_property
    def moved(self) -> int:
        """How many counts one report is in, together with a blank that could take its place."""
        return len(self.descent) + len(self.later_lengths()) + self._blank_units

    @property
    def _blank_units(self) -> int:
        return blanks.UNITS if self.blanks else 0

    @cached_property
    def gentle(self) -> Gentle | None:
        if self.pruning is None or self.privacy is None:
            return None
        levels = len(self.descent)
        # Every field's final count has the same reserve, so one threshold suits them all.
        reserve = Gentle.reserve_for(levels)
        others = self.moved - levels + (reserve - 1) * len(self.stages)
        return Gentle(self.privacy, self.stride, levels, reserve, others, self.terminated)

    @property
    def least_threshold(self) -> int:
        """The lowest that the gentle search takes. The paper's has `Privacy.check_threshold`."""
        return self.gentle.least_threshold if self.gentle else 1

    def cutoff(self, reports: int) -> int:
        if self.gentle and self.threshold.automatic:
            room = CHOSEN_WIDTH // self._fanout // self.most_paths
            return self.gentle.lowest_threshold(reports, self.least_threshold, room)
        if self.max_weight and not self.threshold.relative:
            return -(-self.threshold.resolve(reports) // self.max_weight)
        return self.threshold.resolve(reports)

    def voters(self, reports: int, blank: int) -> int:
        if not (self.max_weight and self.threshold.relative):
            return reports
        # A share is of the total weight, but never so low that noise alone could reach it.
        fewest = self.fewest_reports(Fraction(1)) or 1
        return min(reports, max(fewest, reports - blank))

    def make_pruning(self, reports: int, stage: Stage | None = None) -> Pruning:
        """For the strings' descent, or for a field's."""
        cutoff, mechanism = self.cutoff(reports), self.mechanism(reports)
        terminated = stage.terminated if stage else self.terminated
        if self.gentle:
            levels = len(stage.lengths if stage else self.descent)
            pruning = self.gentle.beside(levels, terminated).pruning(reports, cutoff)
        else:
            most = mechanism.cap(reports, cutoff) if mechanism else reports // cutoff
            pruning = Pruning(self.stride, cutoff, cutoff, most, terminated)
        return replace(pruning, start=stage.start if stage else 0, uncounted=self._uncounted)

    def most_kept(self, reports: int) -> int:
        """The most heavy prefixes that a level keeps."""
        return self.make_pruning(reports).most

    def most_parents(self, reports: int) -> int:
        """The most prefixes whose descendants a level counts."""
        return max(1, self.most_kept(reports)) * self.most_paths

    @property
    def _fanout(self) -> int:
        """The most candidates that a level has under one prefix."""
        return max([1 << self.stride, *(stage.fanout for stage in self.stages)])

    def width(self, reports: int) -> int:
        ends = self.searched_bits // self.terminated.SYMBOL_BITS if self.terminated else 0
        ends = max([ends, *(stage.field.size for stage in self.stages if stage.terminated)])
        return self.inner_width(reports) + self.most_kept(reports) * min(ends, len(self.levels) - 1)

    def inner_width(self, reports: int) -> int:
        """The most candidates on a level, not counting the leaves that were set aside."""
        widest = max(self.most_parents(reports) * self._fanout, 1 << self.descent[0])
        return min(widest, 1 << self.scheme.bits)

    def check_batch(self, reports: int) -> None:
        self.check_noise(reports)
        if (width := self.inner_width(reports)) > MAX_WIDTH and self._fanout > 2:
            cause, remedy = f"a stride of {self.stride}", "lower the stride"
            if self._fanout > 1 << self.stride:
                cause, remedy = f"{self._fanout} buckets", "use fewer"
            raise InputError(
                f"with {cause}, a level could have {width:,} candidates, and the "
                f"limit is {MAX_WIDTH:,}: {remedy} or raise the threshold"
            )

    def faintest_count(self, reports: int) -> int:
        """The least count that the search must be able to tell from noise."""
        return self.cutoff(reports)

    def check_noise(self, reports: int) -> None:
        weight = self.max_weight or 1
        if self.gentle is None:
            if self.privacy:
                self.privacy.check_threshold(self.moved, reports, self.faintest_count, weight)
        elif self.cutoff(reports) < (least := self.least_threshold):
            remedy = f"a threshold of {least * weight:,}, with at least as many reports, would do"
            if fewest := self.threshold.fewest_reports(least):
                remedy = f"at least {fewest:,} reports would do, or raise the threshold or epsilon"
            noise = least // self.most_paths - 1
            raise InputError(
                f"noise of up to {noise * weight:,} could alone reach the threshold "
                f"of {self.faintest_count(reports) * weight:,} in {reports:,} reports: {remedy}"
            )

    def fewest_reports(self, accuracy: Fraction) -> int | None:
        if self.gentle:
            accurate = self.gentle.final.error // accuracy + 1
            return self.threshold.fewest_reports(max(self.least_threshold, accurate))
        if self.privacy and self.threshold.relative:
            return self.privacy.fewest_reports(self.moved, self.faintest_count, accuracy)
        return None

    def search(self, reports: int, verify_key: bytes) -> Search:
        def checked(voters: int) -> Search:
            steps = self._steps(voters, verify_key)
            if self.prefixes:
                figures = self.searched_bits, self.cutoff(voters), self.mechanism(voters)
                steps = heavy_prefixes.HeavyPrefixes(NESTED[self.encoding], *figures).added_to(
                    steps
                )
            if self.gentle is None:
                return steps
            return within_budget(steps, self.gentle.mechanism.levels - self._blank_units)

        return self._after_blanks(reports, checked)

    def _after_blanks(
        self, reports: int, search: Callable[[int], Generator[Any, list[Any], T]]
    ) -> Generator[Any, list[Any], T]:
        if not self.blanks:
            return search(reports)
        return blanks.counting_blanks(lambda blank: search(self.voters(reports, blank)))

    def _steps(self, reports: int, verify_key: bytes) -> Search:
        # Rule 7: results come from the last level only, or from the last of the string or a field.
        found = yield from t_heavy_hitters(self.searched_bits, self.make_pruning(reports))
        hits = yield from self.recover(found, reports, verify_key)
        errors = map(self._error, found.spends.tolist())
        hits = [replace(hit, error=error) for hit, error in zip(hits, errors, strict=True)]
        return (yield from self._break_down(hits, found, reports))

    def _break_down(self, hits: list[Hit], found: Found, reports: int) -> Search:
        todo = [(stage, self.make_pruning(reports, stage)) for stage in self.stages]
        return breakdowns.break_down(hits, found.leaves, todo, self._error)

    def _error(self, spend: int) -> int | None:
        """That of a row whose count spent so much, where rows differ in it."""
        return self.gentle.mechanism.spending(spend).error if self.gentle else None

    def recover(self, found: Found, reports: int, verify_key: bytes) -> Search:
        """One row for each of the leaves, in their order, and any steps that it takes."""
        yield from ()
        return list(map(self.hit, map(bytes, found.leaves), found.counts.tolist()))

    def hit(self, leaf: bytes, count: int) -> Hit:
        return self.encoder.hit(leaf[self._lead :], count)

    # Sensitivity: a report moves one count by one on each level.

    def mechanism(self, reports: int) -> Mechanism | None:
        if self.privacy is None:
            return None
        if self.gentle:
            return self.gentle.mechanism
        return self.privacy.calibrate(self.moved, reports, self.faintest_count(reports))

    def spends(self) -> list[int]:
        if self.gentle is None:
            return []
        fields = (self.gentle.beside(len(stage.lengths), stage.terminated) for stage in self.stages)
        return sorted({spend for each in (self.gentle, *fields) for spend in each.spends()})

    def guarantee(self, reports: int) -> dict[str, Any] | None:
        if self.gentle is None:
            return super().guarantee(reports)
        band = list(self.gentle.band(reports, self.cutoff(reports)))
        return self.gentle.mechanism.describe() | {"error": self.gentle.final.error, "band": band}

    # What the search will find.

    def plain_counts(self, tally: Tally, seed: int) -> PlainCounts:
        """The votes of clients that hold these strings. `seed` stands for their random choices."""
        return PlainCounts(
            self.measure(list(tally))[0], prefix_sets.as_counts(list(tally.values()))
        )

    def simulate(self, tally: Tally, seed: int = 0) -> tuple[list[Hit] | None, Forecast]:
        """The search's rows and levels, on plain counts. One that opens payloads gives no rows."""
        reports = tally.total()
        search, votes = self.search(reports, bytes(32)), self.plain_counts(tally, seed)
        return simulate(search, votes, self.mechanism(reports), seed=seed)

    def holders_needed(self, reports: int, recall: float = 0.9) -> int:
        return estimates.holders_needed(self, reports, recall)

    # Cost.

    def forecast(self, tally: Tally, give_up_at: int | None = None) -> Forecast:
        reports, holders = tally.total(), prefix_sets.as_counts(list(tally.values()))

        def searched(distinct: list[str], order: list[int]) -> tuple[Rows, None]:
            return self.searched_rows(distinct)[order], None

        def counting(voters: int) -> Generator[Any, list[Any], Found]:
            found = yield from t_heavy_hitters(self.searched_bits, self.make_pruning(voters))
            yield from self._break_down([Hit("", 0)] * len(found.leaves), found, voters)
            return found

        found, counted = simulate(
            self._after_blanks(reports, counting),
            PlainCounts(lay_out(list(tally), searched, self.missing_fields)[0], holders),
            self.mechanism(reports),
            give_up_at=give_up_at,
        )
        if found is None:
            return counted
        walked = len(found.leaves) * self.searched_bits if self.terminated else 0
        return self.complete_forecast(replace(counted, walked=walked), found.counts)

    def forecast_random(self, holders: Counts, mean_bytes: int | None = None) -> Forecast:
        return estimates.forecast_random(self, holders, mean_bytes)

    def complete_forecast(self, searched: Forecast, heavy: Counts) -> Forecast:
        """Add the steps that follow the search, given the counts of what it found."""
        return searched

    def forecast_most(self, reports: int) -> Forecast:
        widest = self.inner_width(reports)
        inner = (min(widest, 2 << min(level, 64)) for level in self.levels[:-1])
        return Forecast(self.levels, (*inner, self.width(reports)), self.most_parents(reports))

    def trial(self, wide: bool) -> Trial:
        return estimates.trial(self.stride, wide)

    def rough_cost(self, tally: Tally) -> float:
        bits, cutoff = self.searched_bits, self.cutoff(tally.total())
        heavy = [value for value, count in tally.items() if count >= cutoff]
        # Each heavy string and a sibling are counted down to its end, and walked to from there.
        if self.terminated:
            ends = [8 * (self.encoder.size(value) + 1) for value in heavy]
            verifying = SKETCH_COST * max(ends, default=0) + WALK_COST * bits * len(heavy)
            return SHARD_COST * bits + verifying + 2 * sum(ends)
        return bits * (SHARD_COST + SKETCH_COST + 2 * len(heavy))

    def heavy_counts(self, tally: Tally) -> Counts:
        """The counts of the strings that reach the threshold."""
        counts = prefix_sets.as_counts(list(tally.values()))
        return counts[counts >= self.cutoff(tally.total())]

    @property
    def shrinking_hint(self) -> str | None:
        helps = self.searched_bits > _PAYLOAD_BITS and not self.privacy
        return "--long-strings payload" if helps else None
