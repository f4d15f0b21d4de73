"""The terms in which each kind of query states what it costs."""

from dataclasses import dataclass

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Scheme

# Rough costs for one report, in evaluations. They steer a choice and a progress bar, nothing more.
SHARD_COST = 15  # To make and store one level.
SKETCH_COST = 15  # To verify one.
WALK_COST = 0.3  # To pass a node without counting it.
LEAF_COST = 10
PAYLOAD_BYTE_COST = 0.25


@dataclass(frozen=True)
class Forecast:
    """The levels that a search will count, the candidates on each, and the payloads to open."""

    levels: tuple[int, ...]
    widths: tuple[int, ...]
    parents: int  # The most prefixes that an inner level's candidates descend from.
    walked: int = 0  # The nodes on the way from the root to the leaves that were set aside.
    payloads: int = 0
    openings: int = 0  # The steps that open those payloads.

    def state_size(self, scheme: Scheme) -> int:
        """The most memory that one report takes. The leaves take none."""
        inner = zip(self.levels, self.widths, strict=True)
        widest = max((width for level, width in inner if level < scheme.bits - 1), default=0)
        return scheme.state_size(widest, self.parents)

    def costs(self, scheme: Scheme) -> list[float]:
        """The cost of each level, and last that of opening any payloads."""
        levels: list[float] = [
            (SKETCH_COST + width) * (LEAF_COST if level == scheme.bits - 1 else 1)
            for level, width in zip(self.levels, self.widths, strict=True)
        ]
        levels[-1] += WALK_COST * self.walked
        return [*levels, PAYLOAD_BYTE_COST * scheme.payload_size * self.payloads]


@dataclass(frozen=True)
class Trial:
    """Levels of one width to time, on so many reports. The last of them holds the leaves."""

    scheme: Scheme
    reports: int
    params: tuple[AggParam, ...]
