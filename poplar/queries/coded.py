"""The coded scheme for long strings (paper, appendix B), which works under noise.

The index is the string's hash, a random position in one byte, and the symbol at that position of
the string's code word, in plain Poplar1. The string is cut into `DATA` pieces, and each column of
bytes is a word of a systematic Reed-Solomon code over GF(256) with `POSITIONS` symbols.
"""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from reedsolo import ReedSolomonError, RSCodec  # type: ignore[import-untyped]

from poplar.crypto.scheme import Kind, Scheme, random_rows
from poplar.errors import InputError
from poplar.queries import hashes, prefixes
from poplar.queries.encodings import Rows
from poplar.queries.long_strings import LongStrings
from poplar.queries.prefixes import Counts
from poplar.queries.search import t_heavy_hitters
from poplar.queries.steps import Count, Search

# Any 6 right symbols give the string, and each wrong one takes one more right one to outweigh.
POSITIONS = 16
DATA = 6
SYMBOL_START = hashes.BITS + 8
# Made at import, because making a codec rewrites tables that every thread shares.
_CODEC = RSCodec(POSITIONS - DATA)


@dataclass(frozen=True, kw_only=True)
class Coded(LongStrings):
    long_strings = "coded"
    explanation = (
        "The prefixes are of each string's hash, and then of one symbol of the coded string."
    )

    @property
    def paths_start(self) -> int:
        return SYMBOL_START

    def make_scheme(self) -> Scheme:
        return Scheme(Kind.POPLAR1, SYMBOL_START + 8 * -(-(self.max_bytes + 1) // DATA))

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        rows = self.encoder.pack(distinct, self.max_bytes + 1)[order]
        positions = random_rows(len(rows), 1) % POSITIONS
        hashed = self.searched_rows(distinct)[order]
        return np.hstack([hashed, positions, _symbols(rows, positions)]), None

    def lowest_threshold(self, reports: int) -> int:
        return max(1, self.cutoff(reports) // POSITIONS)

    def check_noise(self, reports: int) -> None:
        try:
            super().check_noise(reports)
        except InputError as error:
            raise InputError(
                f"the coded scheme counts symbols at 1/{POSITIONS} of the threshold, "
                f"and there {error}"
            ) from None

    def most_parents(self, reports: int) -> int:
        return super().most_parents(reports) * POSITIONS

    def search(self, reports: int, verify_key: bytes) -> Search:
        heavy, counts = yield from t_heavy_hitters(hashes.BITS, self.pruning(reports))
        # Half of what a position expects from a string that is only just heavy.
        cutoff = max(1, self.cutoff(reports) // (2 * POSITIONS))
        symbols: dict[bytes, dict[int, Rows]] = {row.tobytes(): {} for row in heavy}
        for leaf in (yield from _follow(heavy, self.scheme.bits, self.stride, cutoff)):
            hashed, position = leaf[: hashes.SIZE].tobytes(), int(leaf[hashes.SIZE])
            symbols[hashed][position] = leaf[SYMBOL_START // 8 :]
        return [
            hashes.unrecovered(hashed, int(count), "too few right symbols to decode this hash")
            if (row := _decode(hashed, found, self.max_bytes + 1)) is None
            else self.encoder.hit(row, int(count))
            for (hashed, found), count in zip(symbols.items(), counts, strict=True)
        ]

    def paths(self, heavy: Counts) -> int:
        return len(heavy) * POSITIONS


def _symbols(rows: Rows, positions: Rows) -> Rows:
    """For each encoded string, the symbol of its code word at the position beside it."""
    pieces = np.pad(rows, ((0, 0), (0, -rows.shape[1] % DATA)))
    pieces = pieces.reshape(len(rows), DATA, pieces.shape[1] // DATA)
    terms = _multiples()[np.arange(DATA)[:, None], pieces, positions[:, :, None]]
    symbols: Rows = np.bitwise_xor.reduce(terms, axis=1)
    return symbols


def _follow(heavy: Rows, end: int, stride: int, cutoff: int) -> Generator[Count, list[Any], Rows]:
    """The heaviest path under each position of each hash, unless it falls below the cutoff."""
    nodes, length = prefixes.extend(heavy, hashes.BITS, SYMBOL_START, POSITIONS), SYMBOL_START
    for new_length in prefixes.schedule(SYMBOL_START, end, stride):
        if not len(nodes):
            break
        candidates = prefixes.extend(nodes, length, new_length)
        counts = prefixes.as_counts((yield prefixes.count(candidates, new_length)))
        fanout = len(candidates) // len(nodes)
        best = counts.reshape(-1, fanout).argmax(axis=1) + fanout * np.arange(len(nodes))
        nodes, length = candidates[best[counts[best] >= cutoff]], new_length
    return nodes


def _decode(hashed: bytes, symbols: dict[int, Rows], size: int) -> bytes | None:
    """The encoded string with this hash, if enough of the symbols are right."""
    if len(symbols) < DATA:
        return None
    words = np.zeros((-(-size // DATA), POSITIONS), np.uint8)
    for position, symbol in symbols.items():
        words[:, position] = symbol
    # The code is systematic, so most strings need no decoding.
    if hashes.digest(row := words[:, :DATA].T.tobytes()[:size]) == hashed:
        return row
    missing = [position for position in range(POSITIONS) if position not in symbols]
    try:
        columns = [_CODEC.decode(bytearray(word), erase_pos=missing)[0] for word in words]
    except ReedSolomonError:
        return None
    row = np.array(columns, np.uint8).T.tobytes()[:size]
    return row if hashes.digest(row) == hashed else None


@cache
def _multiples() -> Rows:
    """The word for each byte alone in each piece. The code is linear: these add up to any word."""
    units = [
        bytes(at) + bytes([b]) + bytes(DATA - 1 - at) for at in range(DATA) for b in range(256)
    ]
    return np.array([_CODEC.encode(unit) for unit in units], np.uint8).reshape(DATA, 256, -1)
