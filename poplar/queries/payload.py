"""The payload scheme for long strings (paper, appendix B).

The index is the string's hash and then a random tag, and the leaf carries the string. A level can
be counted only once, so where the paper backtracks, this search follows several voters of each
heavy hash to their leaves at once.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from poplar.crypto.scheme import Kind, Scheme, random_rows
from poplar.errors import InputError
from poplar.queries import hashes, prefix_sets
from poplar.queries.cost import PAYLOAD_BYTE_COST, SHARD_COST, SKETCH_COST, Forecast
from poplar.queries.encodings import Rows
from poplar.queries.long_strings import LongStrings
from poplar.queries.prefix_sets import Counts
from poplar.queries.query import MAX_BYTES, IndexPart
from poplar.queries.search import Found
from poplar.queries.steps import Count, Open, Search

TAG_BITS = 128
BITS = hashes.BITS + TAG_BITS
# Voters followed for each hash. If a third send garbage, all of these do with probability < 2^-41.
FOLLOWED = 26
# The most payload in one step, which bounds a message and the memory that it takes.
OPEN_BYTES = 16 << 20


@dataclass(frozen=True, kw_only=True)
class Payload(LongStrings):
    long_strings = "payload"
    most_bytes = MAX_BYTES
    most_paths = FOLLOWED
    counted = f"{LongStrings.counted}, and they open a few reports of each heavy hash"
    explanation = (
        "The prefixes are of each string's hash, and then of a random tag. For each heavy hash, "
        "the aggregators opened the payloads of a few reports."
    )

    def __post_init__(self) -> None:
        if self.privacy:
            raise InputError(
                "the payload scheme opens single reports, so it cannot give differential privacy: "
                "use the coded scheme, or the hash scheme"
            )
        super().__post_init__()

    def make_scheme(self) -> Scheme:
        return Scheme(Kind.PAYLOAD, BITS, self.max_bytes + 1)

    @property
    def vdaf_configuration(self) -> bytes:
        return super().vdaf_configuration + self.scheme.payload_size.to_bytes(4)

    def string_parts(self) -> list[IndexPart]:
        return [
            *super().string_parts(),
            IndexPart(TAG_BITS, "a random tag; the payload is the row"),
        ]

    def measure_valid(self, distinct: list[str], order: list[int]) -> tuple[Rows, Rows | None]:
        tags = random_rows(len(order), TAG_BITS // 8)
        payloads = self.encoder.pack(distinct, self.max_bytes + 1)
        return np.hstack([self.searched_rows(distinct)[order], tags]), payloads[order]

    def most_parents(self, reports: int) -> int:
        return max(1, min(reports, super().most_parents(reports)))

    def recover(self, found: Found, reports: int, verify_key: bytes) -> Search:
        leaves = yield from _follow(found.leaves, self.stride, verify_key)
        rows = yield from _open(leaves, self.max_bytes + 1, verify_key, self.hashed)
        return [
            self.encoder.hit(rows[hashed], int(count))
            if hashed in rows
            else hashes.unrecovered(hashed, int(count), "no opened payload matched this hash")
            for hashed, count in zip(map(bytes, found.leaves), found.counts, strict=True)
        ]

    def paths(self, heavy: Counts) -> int:
        return int(np.minimum(heavy, FOLLOWED).sum())

    def complete_forecast(self, searched: Forecast, heavy: Counts) -> Forecast:
        return self._opening(super().complete_forecast(searched, heavy), len(heavy))

    def forecast_most(self, reports: int) -> Forecast:
        return self._opening(super().forecast_most(reports), self.most_kept(reports))

    def _opening(self, counted: Forecast, heavy: int) -> Forecast:
        """Add one payload for each heavy hash, as if the first that is opened is good."""
        steps = -(-heavy * self.scheme.payload_size // OPEN_BYTES)
        return replace(counted, payloads=heavy, openings=steps)

    def rough_cost(self, tally: Counter[str]) -> float:
        heavy = self.heavy_counts(tally)
        evaluations = 2 * (hashes.BITS * len(heavy) + TAG_BITS * self.paths(heavy))
        # A payload is masked twice and stored, and each opening masks it again.
        masking = PAYLOAD_BYTE_COST * self.max_bytes * (3 + len(heavy))
        return BITS * (SHARD_COST + SKETCH_COST) + evaluations + masking


def _follow(heavy: Rows, stride: int, verify_key: bytes) -> Generator[Count, list[Any], Rows]:
    """The leaves of up to `FOLLOWED` voters of each hash, drawn uniformly without replacement."""
    nodes, quotas, length = heavy, np.full(len(heavy), FOLLOWED), hashes.BITS
    for new_length in prefix_sets.schedule(hashes.BITS, BITS, stride):
        if not len(nodes):
            break
        candidates = prefix_sets.extend(nodes, length, new_length)
        counts = prefix_sets.as_counts((yield prefix_sets.count(candidates, new_length)))
        # Clients never see the verify key, so they cannot choose tags that will be drawn.
        seed = b"poplar branches 1\0" + verify_key + new_length.to_bytes(2, "big")
        quotas = _share_out(quotas, counts.reshape(len(nodes), -1), seed).ravel()
        nodes, quotas, length = candidates[quotas > 0], quotas[quotas > 0], new_length
    return nodes


def _share_out(quotas: Counts, counts: Counts, seed: bytes) -> Counts:
    """Draw each node's quota from its voters, and say how many fell to each child.

    Weighing children by their voters makes a garbage sender no likelier to be followed than anyone
    else, wherever it puts its tag. NumPy's samplers may differ between the aggregators' versions.
    """
    stream = hashlib.shake_128(seed + counts.astype(">i8").tobytes())
    # Reducing 63 bits modulo a count leaves a bias under count / 2^63.
    words = np.frombuffer(stream.digest(8 * int(quotas.max()) * len(quotas)), ">u8") >> 1
    undrawn = counts.copy()
    for turn, draws in enumerate(words.astype(np.int64).reshape(-1, len(quotas))):
        drawing = np.flatnonzero((quotas > turn) & undrawn.any(axis=1))
        ends = undrawn[drawing].cumsum(axis=1)
        voters = draws[drawing] % ends[:, -1]
        undrawn[drawing, (ends <= voters[:, None]).sum(axis=1)] -= 1
    return counts - undrawn


def _open(
    leaves: Rows, size: int, verify_key: bytes, hash_of: Callable[[bytes], bytes]
) -> Generator[Open, list[Any], dict[bytes, bytes]]:
    """Open one leaf of each hash at a time, until a payload matches or its leaves run out."""

    def rank(leaf: bytes) -> bytes:  # so that no tag jumps the queue
        return hashlib.shake_128(b"poplar openings 1\0" + verify_key + leaf).digest(16)

    untried: dict[bytes, list[bytes]] = {}
    for leaf in sorted((row.tobytes() for row in leaves), key=rank):
        untried.setdefault(leaf[: hashes.SIZE], []).append(leaf)
    rows = {}
    while untried:
        turn = list(untried)[: max(1, OPEN_BYTES // size)]
        payloads = yield Open(tuple(untried[hashed].pop() for hashed in turn))
        for hashed, row in zip(turn, payloads, strict=True):
            if hash_of(row) == hashed:
                rows[hashed] = row
            if hashed in rows or not untried[hashed]:
                del untried[hashed]
    return rows
