"""Heavy hitters (paper, section 5): the strings that at least a threshold of clients hold."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import InputError
from poplar.privacy.calibration import Mechanism
from poplar.queries import prefixes
from poplar.queries.cost import SHARD_COST, SKETCH_COST, WALK_COST, Forecast, Trial
from poplar.queries.encodings import ENCODINGS, TERMINATED, Encoding, Raw, Rows, Terminated
from poplar.queries.prefixes import Counts
from poplar.queries.query import Query, check_choice, check_range
from poplar.queries.search import Pruning, t_heavy_hitters
from poplar.queries.simulation import PlainCounts, simulate
from poplar.queries.steps import Search
from poplar.queries.threshold import Threshold

# Poplar1 numbers its levels in 16 bits.
MAX_BITS = 1 << 16
# The most candidates on a level that a stride may lead to.
MAX_WIDTH = 1 << 24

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
    takes: ClassVar[tuple[str, ...]] = ("padding",)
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

    @classmethod
    def new(cls, **settings: Any) -> Self:
        if "padding" in cls.takes and settings.get("encoding", cls.encoding) in tuple(TERMINATED):
            settings["padding"] = "skip"
        return cls(**settings)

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

    def cutoff(self, reports: int) -> int:
        return self.threshold.resolve(reports)

    def most_kept(self, reports: int) -> int:
        """The most heavy prefixes that a level keeps."""
        cutoff, mechanism = self.cutoff(reports), self.mechanism(reports)
        return mechanism.cap(reports, cutoff) if mechanism else reports // cutoff

    def most_parents(self, reports: int) -> int:
        """The most prefixes whose descendants a level counts."""
        return max(1, self.most_kept(reports))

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

    def check_noise(self, reports: int) -> None:
        if self.privacy:
            self.privacy.check_threshold(len(self.levels), reports, self.lowest_threshold)

    def pruning(self, reports: int) -> Pruning:
        return Pruning(self.stride, self.cutoff(reports), self.most_kept(reports), self.terminated)

    def search(self, reports: int, verify_key: bytes) -> Search:
        # Rule 7: results come from the last level only.
        leaves, counts = yield from t_heavy_hitters(self.searched_bits, self.pruning(reports))
        return [
            self.encoder.hit(leaf.tobytes(), int(count))
            for leaf, count in zip(leaves, counts, strict=True)
        ]

    # Sensitivity: a report moves one count by one on each level.

    def mechanism(self, reports: int) -> Mechanism | None:
        if self.privacy is None:
            return None
        return self.privacy.calibrate(len(self.levels), reports, self.lowest_threshold(reports))

    # Cost.

    def forecast(self, tally: Counter[str], give_up_at: int | None = None) -> Forecast:
        reports, holders = tally.total(), prefixes.as_counts(list(tally.values()))
        found, searched = simulate(
            t_heavy_hitters(self.searched_bits, self.pruning(reports)),
            PlainCounts(self.searched_rows(list(tally)), holders),
            self.mechanism(reports),
            give_up_at=give_up_at,
        )
        if found is None:
            return searched
        walked = len(found[0]) * self.searched_bits if self.terminated else 0
        return self.complete_forecast(replace(searched, walked=walked), found[1])

    def forecast_random(self, holders: Counts) -> Forecast:
        reports = int(holders.sum())
        bits = min(self.searched_bits, _DISTINCT_BITS // self.stride * self.stride)
        rows = np.random.default_rng(0).integers(256, size=(len(holders), 8), dtype=np.uint8)
        search = t_heavy_hitters(bits, replace(self.pruning(reports), terminated=None))
        _, top = simulate(search, PlainCounts(rows, holders))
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
