"""Heavy hitters (paper, section 5): the strings that at least a threshold of clients hold."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism
from poplar.queries import hashes, prefixes
from poplar.queries.budget import within_budget
from poplar.queries.cost import SHARD_COST, SKETCH_COST, WALK_COST, Forecast, Trial
from poplar.queries.encodings import ENCODINGS, TERMINATED, Encoding, Raw, Rows, Terminated
from poplar.queries.gentle import Gentle
from poplar.queries.prefixes import Counts
from poplar.queries.query import USUAL_BATCH, Query, check_choice, check_range
from poplar.queries.search import Found, Pruning, t_heavy_hitters
from poplar.queries.simulation import PlainCounts, simulate
from poplar.queries.steps import Hit, Search
from poplar.queries.threshold import Threshold

# Poplar1 numbers its levels in 16 bits.
MAX_BITS = 1 << 16
# The most candidates on a level that a stride may lead to.
MAX_WIDTH = 1 << 24
# The same for a stride or a threshold that we choose.
CHOSEN_WIDTH = 1 << 22
# An honest string shares a hash this long with one of 2^20 heavy ones with a chance of 2^-44.
SHORT_HASH_BITS = 64

# So deep, each prefix of a random string is one string's, and further levels look the same.
_DISTINCT_BITS = 64
# Those of a report in the payload scheme.
_PAYLOAD_BITS = 384
_TRIAL_LEVELS = 5


@dataclass(frozen=True, kw_only=True)
class HeavyHitters(Query):
    """The index is the encoded string. The long-string schemes search for a hash in its place."""

    kind = "heavy-hitters"
    most_bytes: ClassVar[int] = MAX_BITS // 8 - 1
    takes: ClassVar[tuple[str, ...]] = ("padding", "pruning")
    # For the gentle search, in order. Four bits halve the noise of one, for twice the evaluations.
    preferred_strides: ClassVar[tuple[int, ...]] = (4, 2, 1)
    # The most paths that are followed under one heavy prefix, once the search has found it.
    most_paths: ClassVar[int] = 1
    title = "Heavy hitters"
    narrowing_hint = "raise the threshold"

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
            object.__setattr__(self, "max_bytes", (self.raw_bits - 1) // 8)
        super().__post_init__()
        if self.max_bytes > self.most_bytes:
            raise InputError(
                f"max_bytes is {self.max_bytes:,}, and strings over {self.most_bytes:,} bytes need "
                "the payload scheme, which has no differential privacy"
            )
        if self.padding is not None:
            check_choice("padding", self.padding, ("skip",))
            check_choice("to skip the padding, the encoding", self.encoding, tuple(TERMINATED))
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
        query = cls(**{name: helpful[name] for name in cls.takes} | settings)
        if query.gentle is None or "stride" in settings:
            return query
        # Where it is no byte, a stride of one symbol leaves out the most candidates.
        symbol = query.terminated.SYMBOL_BITS if query.terminated else 8
        strides = (symbol, *cls.preferred_strides) if symbol < 8 else cls.preferred_strides
        options = [replace(query, stride=stride) for stride in strides]
        return next((option for option in options if option.suits(reports)), options[0])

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
        return self.raw_bits or 8 * (self.max_bytes + 1)

    def make_scheme(self) -> Scheme:
        return Scheme(Kind.POPLAR1, self.searched_bits)

    def searched_rows(self, distinct: list[str]) -> Rows:
        """Those bits of each string's index."""
        return self.encoder.pack(distinct, self.max_bytes + 1)

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        return self.searched_rows(distinct)[order], None

    # The search.

    @cached_property
    def levels(self) -> tuple[int, ...]:
        return tuple(length - 1 for length in self.lengths())

    def lengths(self) -> list[int]:
        """The prefix lengths to count at."""
        return prefixes.schedule(0, self.searched_bits, self.stride)

    @cached_property
    def gentle(self) -> Gentle | None:
        if self.pruning is None or self.privacy is None:
            return None
        levels = len(prefixes.schedule(0, self.searched_bits, self.stride))
        return Gentle(self.privacy, self.stride, levels, len(self.levels) - levels, self.terminated)

    @property
    def least_threshold(self) -> int:
        """The lowest that the gentle search takes. The paper's has `Privacy.check_threshold`."""
        return self.gentle.least_threshold if self.gentle else 1

    def cutoff(self, reports: int) -> int:
        if self.gentle and self.threshold.automatic:
            room = (CHOSEN_WIDTH >> self.stride) // self.most_paths
            return self.gentle.lowest_threshold(reports, self.least_threshold, room)
        return self.threshold.resolve(reports)

    def make_pruning(self, reports: int) -> Pruning:
        cutoff, mechanism = self.cutoff(reports), self.mechanism(reports)
        if self.gentle:
            return self.gentle.pruning(reports, cutoff)
        most = mechanism.cap(reports, cutoff) if mechanism else reports // cutoff
        return Pruning(self.stride, cutoff, cutoff, most, self.terminated)

    def most_kept(self, reports: int) -> int:
        """The most heavy prefixes that a level keeps."""
        return self.make_pruning(reports).most

    def most_parents(self, reports: int) -> int:
        """The most prefixes whose descendants a level counts."""
        return max(1, self.most_kept(reports)) * self.most_paths

    def width(self, reports: int) -> int:
        ends = self.searched_bits // self.terminated.SYMBOL_BITS if self.terminated else 0
        return self.inner_width(reports) + self.most_kept(reports) * min(ends, len(self.levels) - 1)

    def inner_width(self, reports: int) -> int:
        """The most candidates on a level, not counting the leaves that were set aside."""
        return min(self.most_parents(reports) << self.stride, 1 << self.scheme.bits)

    def check_batch(self, reports: int) -> None:
        self.check_noise(reports)
        if (width := self.inner_width(reports)) > MAX_WIDTH and self.stride > 1:
            raise InputError(
                f"with a stride of {self.stride}, a level could have {width:,} candidates, and the "
                f"limit is {MAX_WIDTH:,}: lower the stride or raise the threshold"
            )

    def faintest_count(self, reports: int) -> int:
        """The least count that the search must be able to tell from noise."""
        return self.cutoff(reports)

    def check_noise(self, reports: int) -> None:
        if self.gentle is None:
            if self.privacy:
                self.privacy.check_threshold(len(self.levels), reports, self.faintest_count)
        elif self.cutoff(reports) < (least := self.least_threshold):
            remedy = f"a threshold of {least:,}, with at least as many reports, would do"
            if fewest := self.threshold.fewest_reports(least):
                remedy = f"at least {fewest:,} reports would do, or raise the threshold or epsilon"
            raise InputError(
                f"noise of up to {least // self.most_paths - 1:,} could alone reach the threshold "
                f"of {self.faintest_count(reports):,} in {reports:,} reports: {remedy}"
            )

    def fewest_reports(self, accuracy: Fraction) -> int | None:
        if self.gentle:
            accurate = self.gentle.final.error // accuracy + 1
            return self.threshold.fewest_reports(max(self.least_threshold, accurate))
        if self.privacy and self.threshold.relative:
            return self.privacy.fewest_reports(len(self.levels), self.faintest_count, accuracy)
        return None

    def search(self, reports: int, verify_key: bytes) -> Search:
        steps = self._steps(reports, verify_key)
        return within_budget(steps, self.gentle.mechanism.levels) if self.gentle else steps

    def _steps(self, reports: int, verify_key: bytes) -> Search:
        # Rule 7: results come from the last level only.
        found = yield from t_heavy_hitters(self.searched_bits, self.make_pruning(reports))
        hits = yield from self.recover(found, reports, verify_key)
        if self.gentle is None:
            return hits
        noises = map(self.gentle.mechanism.spending, found.spends.tolist())
        return [replace(hit, error=noise.error) for hit, noise in zip(hits, noises, strict=True)]

    def recover(self, found: Found, reports: int, verify_key: bytes) -> Search:
        """One row for each of the leaves, in their order, and any steps that it takes."""
        yield from ()
        return list(map(self.hit, map(bytes, found.leaves), found.counts.tolist()))

    def hit(self, leaf: bytes, count: int) -> Hit:
        return self.encoder.hit(leaf, count)

    # Sensitivity: a report moves one count by one on each level.

    def mechanism(self, reports: int) -> Mechanism | None:
        if self.privacy is None:
            return None
        if self.gentle:
            return self.gentle.mechanism
        return self.privacy.calibrate(len(self.levels), reports, self.faintest_count(reports))

    def spends(self) -> list[int]:
        return self.gentle.spends() if self.gentle else []

    def guarantee(self, reports: int) -> dict[str, Any] | None:
        if self.gentle is None:
            return super().guarantee(reports)
        band = list(self.gentle.band(reports, self.cutoff(reports)))
        return self.gentle.mechanism.describe() | {"error": self.gentle.final.error, "band": band}

    # What the search will find.

    def plain_counts(self, tally: Counter[str], seed: int) -> PlainCounts:
        """The votes of clients that hold these strings. `seed` stands for their random choices."""
        return PlainCounts(self.measure(list(tally))[0], prefixes.as_counts(list(tally.values())))

    def simulate(self, tally: Counter[str], seed: int = 0) -> tuple[list[Hit] | None, Forecast]:
        """The search's rows and levels, on plain counts. One that opens payloads gives no rows."""
        reports = tally.total()
        search, votes = self.search(reports, bytes(32)), self.plain_counts(tally, seed)
        return simulate(search, votes, self.mechanism(reports), seed=seed)

    def holders_needed(self, reports: int, recall: float = 0.9) -> int:
        """An estimate of the holders with which a string is found so often.

        That is for a string of the full size that shares no prefix. Any other needs fewer.
        """
        pruning, mechanism = self.make_pruning(reports), self.mechanism(reports)
        if mechanism is None:
            return pruning.threshold
        levels = len(prefixes.schedule(0, self.searched_bits, self.stride)) - 1
        inner, final = (
            NormalDist(0, 2**0.5 * mechanism.spending(spend).deviation)
            for spend in (1, pruning.final_spend(levels))
        )

        def chance(holders: int) -> float:
            kept = inner.cdf(holders - pruning.cut + 0.5) ** levels
            return kept * final.cdf(holders - pruning.threshold + 0.5)

        sure = max(pruning.cut, pruning.threshold) + mechanism.error
        return bisect_left(range(sure), recall, key=chance)

    # Cost.

    def forecast(self, tally: Counter[str], give_up_at: int | None = None) -> Forecast:
        reports, holders = tally.total(), prefixes.as_counts(list(tally.values()))
        found, searched = simulate(
            t_heavy_hitters(self.searched_bits, self.make_pruning(reports)),
            PlainCounts(self.searched_rows(list(tally)), holders),
            self.mechanism(reports),
            give_up_at=give_up_at,
        )
        if found is None:
            return searched
        walked = len(found.leaves) * self.searched_bits if self.terminated else 0
        return self.complete_forecast(replace(searched, walked=walked), found.counts)

    def forecast_random(self, holders: Counts) -> Forecast:
        reports = int(holders.sum())
        bits = min(self.searched_bits, _DISTINCT_BITS // self.stride * self.stride)
        rows = np.random.default_rng(0).integers(256, size=(len(holders), 8), dtype=np.uint8)
        search = t_heavy_hitters(bits, replace(self.make_pruning(reports), terminated=None))
        # Only the gentle search follows false prefixes as a matter of course.
        noise = self.gentle.mechanism if self.gentle else None
        _, top = simulate(search, PlainCounts(rows, holders), noise)
        levels = self.levels[: len(prefixes.schedule(0, self.searched_bits, self.stride))]
        last = top.widths[-1] if top.levels[-1] == bits - 1 else 1 << self.stride
        widths = top.widths + (last,) * (len(levels) - len(top.widths))
        heavy = holders[holders >= self.cutoff(reports)]
        return self.complete_forecast(
            Forecast(levels, widths, top.parents), heavy if len(heavy) else holders[:1]
        )

    def complete_forecast(self, searched: Forecast, heavy: Counts) -> Forecast:
        """Add the steps that follow the search, given the counts of what it found."""
        return searched

    def forecast_most(self, reports: int) -> Forecast:
        widest = self.inner_width(reports)
        inner = (min(widest, 2 << min(level, 64)) for level in self.levels[:-1])
        return Forecast(self.levels, (*inner, self.width(reports)), self.most_parents(reports))

    def trial(self, wide: bool) -> Trial:
        parents = max(2, 128 >> self.stride) if wide else 1
        kept, length, params = prefixes.extend(prefixes.root(), 0, 8)[:parents], 8, []
        for _ in range(_TRIAL_LEVELS):
            candidates = prefixes.extend(kept, length, length + self.stride)
            kept, length = candidates[:: 1 << self.stride], length + self.stride
            params.append(AggParam(length - 1, candidates))
        reports = 256 if wide else max(256, 8192 >> self.stride)
        return Trial(Scheme(Kind.POPLAR1, length), reports, tuple(params))

    def rough_cost(self, tally: Counter[str]) -> float:
        bits, cutoff = self.searched_bits, self.cutoff(tally.total())
        heavy = [value for value, count in tally.items() if count >= cutoff]
        # Each heavy string and a sibling are counted down to its end, and walked to from there.
        if self.terminated:
            ends = [8 * (self.encoder.size(value) + 1) for value in heavy]
            verifying = SKETCH_COST * max(ends, default=0) + WALK_COST * bits * len(heavy)
            return SHARD_COST * bits + verifying + 2 * sum(ends)
        return bits * (SHARD_COST + SKETCH_COST + 2 * len(heavy))

    def heavy_counts(self, tally: Counter[str]) -> Counts:
        """The counts of the strings that reach the threshold."""
        counts = prefixes.as_counts(list(tally.values()))
        return counts[counts >= self.cutoff(tally.total())]

    @property
    def shrinking_hint(self) -> str | None:
        helps = self.searched_bits > _PAYLOAD_BITS and not self.privacy
        return "--long-strings payload" if helps else None
