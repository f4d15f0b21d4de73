"""The coded scheme for long strings (paper, appendix B), which works under noise.

The index is the string's hash, a random position in one byte, and the symbol at that position of
the string's code word, in plain Poplar1. The string is cut into `DATA` pieces, and each column of
bytes is a word of a systematic Reed-Solomon code over GF(256) with `POSITIONS` symbols.
"""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from reedsolo import ReedSolomonError, RSCodec  # type: ignore[import-untyped]

from poplar.crypto.scheme import Kind, Scheme, random_rows
from poplar.errors import InputError
from poplar.queries import hashes, prefix_sets
from poplar.queries.encodings import Rows
from poplar.queries.long_strings import LongStrings
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import IndexPart
from poplar.queries.search import Found
from poplar.queries.simulation import PlainCounts
from poplar.queries.steps import Count, Search

# Any 6 right symbols give the string, and each wrong one takes one more right one to outweigh.
POSITIONS = 16
DATA = 6
# In the gentle search, the votes that a position must expect, in deviations of the noise. At a
# stride of 4, a kilobyte then loses about two of its sixteen positions, and can spare ten.
_SYMBOL_DEVIATIONS = 6
# Made at import, because making a codec rewrites tables that every thread shares.
_CODEC = RSCodec(POSITIONS - DATA)


@dataclass(frozen=True, kw_only=True)
class Coded(LongStrings):
    long_strings = "coded"
    takes = ("pruning", "hash_bits")
    preferred_strides = (4, 8, 2, 1)
    most_paths = POSITIONS
    counted = f"{LongStrings.counted}, and then of the coded pieces of each heavy hash's string"
    explanation = (
        "The prefixes are of each string's hash, and then of one symbol of the coded string."
    )

    @property
    def paths_start(self) -> int:
        return self.searched_bits + 8

    def make_scheme(self) -> Scheme:
        return Scheme(Kind.POPLAR1, self.paths_start + 8 * -(-(self.max_bytes + 1) // DATA))

    def string_parts(self) -> list[IndexPart]:
        return [
            *super().string_parts(),
            IndexPart(8, f"a random position below {POSITIONS}"),
            IndexPart(self.scheme.bits - self.paths_start, "the row's code word at that position"),
        ]

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        positions = random_rows(len(order), 1) % POSITIONS
        return self._indices(distinct, order, positions), None

    def _indices(self, distinct: list[str], order: list[int], positions: Rows) -> Rows:
        symbols = _symbols(self.encoder.pack(distinct, self.max_bytes + 1)[order], positions)
        return np.hstack([self.searched_rows(distinct)[order], positions, symbols])

    def plain_counts(self, tally: Counter[str], seed: int) -> PlainCounts:
        shares = [1 / POSITIONS] * POSITIONS
        holders = np.random.default_rng(seed).multinomial(list(tally.values()), shares)
        order, positions = np.nonzero(holders)
        indices = self._indices(list(tally), order.tolist(), positions.astype(np.uint8)[:, None])
        return PlainCounts(indices, holders[order, positions])

    @property
    def least_threshold(self) -> int:
        return POSITIONS * self.gentle.deviations(_SYMBOL_DEVIATIONS) if self.gentle else 1

    def faintest_count(self, reports: int) -> int:
        return max(1, self.cutoff(reports) // POSITIONS)

    def check_noise(self, reports: int) -> None:
        try:
            super().check_noise(reports)
        except InputError as error:
            raise InputError(
                f"the coded scheme counts symbols at 1/{POSITIONS} of the threshold, "
                f"and there {error}"
            ) from None

    def recover(self, found: Found, reports: int, verify_key: bytes) -> Search:
        # In the paper's search, half of what a position expects from a string that is just heavy.
        cut = self.gentle.floor if self.gentle else max(1, self.cutoff(reports) // (2 * POSITIONS))
        symbols: dict[bytes, dict[int, Rows]] = {row.tobytes(): {} for row in found.leaves}
        size = self.searched_bits // 8
        for leaf in (yield from self._follow(found.leaves, cut)):
            symbols[leaf[:size].tobytes()][int(leaf[size])] = leaf[size + 1 :]
        return [
            hashes.unrecovered(hashed, int(count), "too few right symbols to decode this hash")
            if (row := _decode(hashed, known, self.max_bytes + 1, self.hashed)) is None
            else self.encoder.hit(row, int(count))
            for (hashed, known), count in zip(symbols.items(), found.counts, strict=True)
        ]

    def _follow(self, heavy: Rows, cut: int) -> Generator[Count, list[Any], Rows]:
        """The heaviest path under each position of each hash, unless it falls below the cut."""
        length = self.paths_start
        nodes = prefix_sets.extend(heavy, self.searched_bits, length, POSITIONS)
        for new_length in prefix_sets.schedule(length, self.scheme.bits, self.stride):
            if not len(nodes):
                break
            candidates = prefix_sets.extend(nodes, length, new_length)
            counts = prefix_sets.as_counts((yield prefix_sets.count(candidates, new_length)))
            fanout = len(candidates) // len(nodes)
            best = counts.reshape(-1, fanout).argmax(axis=1) + fanout * np.arange(len(nodes))
            nodes, length = candidates[best[counts[best] >= cut]], new_length
        return nodes

    def paths(self, heavy: Counts) -> int:
        return len(heavy) * POSITIONS


def _symbols(rows: Rows, positions: Rows) -> Rows:
    """For each encoded string, the symbol of its code word at the position beside it."""
    pieces = np.pad(rows, ((0, 0), (0, -rows.shape[1] % DATA)))
    pieces = pieces.reshape(len(rows), DATA, pieces.shape[1] // DATA)
    terms = _multiples()[np.arange(DATA)[:, None], pieces, positions[:, :, None]]
    symbols: Rows = np.bitwise_xor.reduce(terms, axis=1)
    return symbols


def _decode(
    hashed: bytes, symbols: dict[int, Rows], size: int, hash_of: Callable[[bytes], bytes]
) -> bytes | None:
    """The encoded string with this hash, if enough of the symbols are right."""
    if len(symbols) < DATA:
        return None
    words = np.zeros((-(-size // DATA), POSITIONS), np.uint8)
    for position, symbol in symbols.items():
        words[:, position] = symbol
    # The code is systematic, so most strings need no decoding.
    if hash_of(row := words[:, :DATA].T.tobytes()[:size]) == hashed:
        return row
    missing = [position for position in range(POSITIONS) if position not in symbols]
    try:
        columns = [_CODEC.decode(bytearray(word), erase_pos=missing)[0] for word in words]
    except ReedSolomonError:
        return None
    row = np.array(columns, np.uint8).T.tobytes()[:size]
    return row if hash_of(row) == hashed else None


@cache
def _multiples() -> Rows:
    """The word for each byte alone in each piece. The code is linear: these add up to any word."""
    units = [
        bytes(at) + bytes([b]) + bytes(DATA - 1 - at) for at in range(DATA) for b in range(256)
    ]
    return np.array([_CODEC.encode(unit) for unit in units], np.uint8).reshape(DATA, 256, -1)
