"""The hash scheme for long strings: the index is a short hash, and the string is never sent.

So neither a report's size nor the noise grows with the string. The result has hashes, which the
analyst labels from a dictionary of known strings.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from poplar.errors import InputError
from poplar.queries import hashes
from poplar.queries.heavy_hitters import SHORT_HASH_BITS
from poplar.queries.long_strings import LongStrings
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import MAX_BYTES
from poplar.queries.steps import Hit

UNLABELLED = "no dictionary has named this hash"


@dataclass(frozen=True, kw_only=True)
class Hashed(LongStrings):
    long_strings = "hash"
    needs_dictionary = True
    most_bytes: ClassVar[int] = MAX_BYTES
    takes = ("pruning", "hash_bits", "by")
    # A hash has few levels, so it can afford wider ones than a string can.
    preferred_strides = (6, 4, 2, 1)
    sought = (
        "A short hash of each string that {heavy}, with its count. The string is never sent, but "
        "whoever can guess it can name its hash."
    )
    explanation = "The prefixes are of each string's hash."

    max_bytes: int = MAX_BYTES

    def __post_init__(self) -> None:
        if self.hash_bits is None:
            raise InputError(
                "the hash scheme needs the setting hash_bits, which release 0.1 lacks: "
                "leave out --compatible"
            )
        super().__post_init__()

    @classmethod
    def new(cls, **settings: Any) -> Self:
        return super().new(**{"hash_bits": SHORT_HASH_BITS} | settings)

    @property
    def clears_first_bit(self) -> bool:
        return True  # Even without blanks, so that a string has one hash everywhere.

    def paths(self, heavy: Counts) -> int:
        return 0

    def hit(self, leaf: bytes, count: int) -> Hit:
        return hashes.unrecovered(leaf, count, UNLABELLED)

    @property
    def shrinking_hint(self) -> None:
        return None
