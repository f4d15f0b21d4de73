"""The payload scheme for long strings (paper, appendix B).

The index is the string's hash and then a random tag, and the leaf carries the string. A level can
be counted only once, so where the paper backtracks, this search follows several voters of each
heavy hash to their leaves at once.
"""

import hashlib
from collections.abc import Generator
from typing import Any

import numpy as np

from poplar.crypto.scheme import random_rows
from poplar.queries import hashes, prefixes
from poplar.queries.encodings import Encoding, Rows
from poplar.queries.heavy_hitters import Rule, descend
from poplar.queries.prefixes import Counts
from poplar.queries.steps import Count, Open, Search

TAG_BITS = 128
BITS = hashes.BITS + TAG_BITS
MAX_BYTES = 4 << 20
# Voters followed for each hash. If a third send garbage, all of these do with probability < 2^-41.
FOLLOWED = 26
# The most payload in one step, which bounds a message and the memory that it takes.
OPEN_BYTES = 16 << 20


def index(digests: Rows) -> Rows:
    """A fresh index for each string's hash."""
    return np.hstack([digests, random_rows(len(digests), TAG_BITS // 8)])


def search(encoding: Encoding, size: int, rule: Rule, verify_key: bytes) -> Search:
    heavy, counts = yield from descend(hashes.BITS, rule)
    leaves = yield from _follow(heavy, rule.stride, verify_key)
    rows = yield from _open(leaves, size, verify_key)
    return [
        encoding.hit(rows[hashed], int(count))
        if hashed in rows
        else hashes.unrecovered(hashed, int(count), "no opened payload matched this hash")
        for hashed, count in zip((row.tobytes() for row in heavy), counts, strict=True)
    ]


def _follow(heavy: Rows, stride: int, verify_key: bytes) -> Generator[Count, list[Any], Rows]:
    """The leaves of up to `FOLLOWED` voters of each hash, drawn uniformly without replacement."""
    nodes, quotas, length = heavy, np.full(len(heavy), FOLLOWED), hashes.BITS
    for new_length in prefixes.schedule(hashes.BITS, BITS, stride):
        if not len(nodes):
            break
        candidates = prefixes.extend(nodes, length, new_length)
        counts = prefixes.as_counts((yield prefixes.count(candidates, new_length)))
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
    leaves: Rows, size: int, verify_key: bytes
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
            if hashes.digest(row) == hashed:
                rows[hashed] = row
            if hashed in rows or not untried[hashed]:
                del untried[hashed]
    return rows
