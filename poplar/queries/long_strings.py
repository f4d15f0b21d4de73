"""What the schemes for long strings share (paper, appendix B).

They search for heavy hashes, and then follow a few paths under each to learn its string.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from poplar.queries import hashes, prefix_sets
from poplar.queries.cost import Forecast
from poplar.queries.encodings import Rows, as_rows
from poplar.queries.heavy_hitters import HeavyHitters
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import IndexPart


@dataclass(frozen=True, kw_only=True)
class LongStrings(HeavyHitters):
    """The index starts with the string's hash."""

    takes: ClassVar[tuple[str, ...]] = ()
    counted = "every prefix of a hash that extends a heavy one"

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

    def string_parts(self) -> list[IndexPart]:
        cleared = ", with its first bit cleared" if self.clears_first_bit else ""
        return [
            IndexPart(self.searched_bits, f"the start of {hashes.layout(self.encoder)}{cleared}")
        ]

    def searched_rows(self, distinct: list[str]) -> Rows:
        return self._shortened(hashes.of_strings(self.encoder, distinct))

    def hashed(self, row: bytes) -> bytes:
        """The start of the index of the string that has this row."""
        return self._shortened(as_rows([hashes.digest(row)], hashes.SIZE)).tobytes()

    @property
    def clears_first_bit(self) -> bool:
        """Of every hash, which keeps it off the blanks' branch."""
        return bool(self.blanks)

    def _shortened(self, digests: Rows) -> Rows:
        if self.clears_first_bit:
            digests[:, 0] &= 0x7F
        return digests[:, : self.searched_bits // 8]

    def _path_lengths(self) -> list[int]:
        end = self.scheme.bits - 8 * len(self.missing_fields)
        return (
            prefix_sets.schedule(self.paths_start, end, self.stride)
            if end > self.paths_start
            else []
        )

    def later_lengths(self) -> list[int]:
        return self._path_lengths() + super().later_lengths()

    def complete_forecast(self, searched: Forecast, heavy: Counts) -> Forecast:
        below = tuple(length - 1 for length in self._path_lengths() if len(heavy))
        paths = self.paths(heavy)
        widths = (paths << self.stride,) * len(below)
        return Forecast(
            searched.levels + below, searched.widths + widths, max(searched.parents, paths)
        )
