"""What the schemes for long strings share (paper, appendix B).

They search for heavy hashes, and then follow a few paths under each to learn its string.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from poplar.queries import hashes, prefixes
from poplar.queries.cost import Forecast
from poplar.queries.encodings import Rows
from poplar.queries.heavy_hitters import HeavyHitters
from poplar.queries.prefixes import Counts


@dataclass(frozen=True, kw_only=True)
class LongStrings(HeavyHitters):
    """The index starts with the string's hash."""

    takes: ClassVar[tuple[str, ...]] = ()

    @property
    def searched_bits(self) -> int:
        return self.hash_bits or hashes.BITS

    @property
    def paths_start(self) -> int:
        """The length of the prefixes from which the paths are followed."""
        return self.searched_bits

    @abstractmethod
    def paths(self, heavy: Counts) -> int:
        """How many paths are followed under hashes with these counts."""

    def searched_rows(self, distinct: list[str]) -> Rows:
        return hashes.of_strings(self.encoder, distinct)[:, : self.searched_bits // 8]

    def lengths(self) -> list[int]:
        below = prefixes.schedule(self.paths_start, self.scheme.bits, self.stride)
        return super().lengths() + below

    def complete_forecast(self, searched: Forecast, heavy: Counts) -> Forecast:
        below = tuple(level for level in self.levels if len(heavy) and level >= self.searched_bits)
        paths = self.paths(heavy)
        widths = (paths << self.stride,) * len(below)
        return Forecast(
            searched.levels + below, searched.widths + widths, max(searched.parents, paths)
        )
