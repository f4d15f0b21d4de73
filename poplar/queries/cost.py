"""The terms in which each kind of query states what it costs."""

from dataclasses import dataclass

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Scheme

# Rough costs for one report, in evaluations. They steer a choice and a progress bar, nothing more.
LEVEL_COST = 30
LEAF_COST = 10
PAYLOAD_BYTE_COST = 0.25


@dataclass(frozen=True)
class Forecast:
    """The levels that a search will count, the candidates on each, and the payloads to open."""

    levels: tuple[int, ...]
    widths: tuple[int, ...]
    payloads: int = 0
    openings: int = 0  # The steps that open those payloads.

    def costs(self, scheme: Scheme) -> list[float]:
        """The cost of each level, and last that of opening any payloads."""
        levels = [
            (LEVEL_COST + width) * (LEAF_COST if level == scheme.bits - 1 else 1)
            for level, width in zip(self.levels, self.widths, strict=True)
        ]
        return [*levels, PAYLOAD_BYTE_COST * scheme.payload_size * self.payloads]


@dataclass(frozen=True)
class Trial:
    """Levels of one width to time, on so many reports. The last of them holds the leaves."""

    scheme: Scheme
    reports: int
    params: tuple[AggParam, ...]
