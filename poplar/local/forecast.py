"""What a search will cost, worked out from the plain strings that a one-machine run has."""

from collections import Counter

import numpy as np

from poplar.queries import coded, hashes, payload, prefixes
from poplar.queries.encodings import Rows, as_rows
from poplar.queries.prefixes import Counts
from poplar.queries.query import MAX_PLAIN_BYTES, Query

# Rough costs for one report, in evaluations. They steer a choice and a progress bar, nothing more.
_LEVEL_COST = 30
_LEAF_COST = 10
_PAYLOAD_BYTE_COST = 0.25

_LEADING_ZEROS = np.array([8 - byte.bit_length() for byte in range(256)])


def widths(query: Query, tally: Counter[str]) -> list[int]:
    """The candidates on each of `query.levels` that the search will reach.

    Exact for plain heavy hitters and histograms, and on the high side under noise or below a hash.
    """
    reports = tally.total()
    if (cutoff := query.cutoff(reports)) is None:
        return [query.width(reports)]
    if mechanism := query.mechanism(reports):
        cutoff = max(1, cutoff - mechanism.error // 2)
    weights = prefixes.as_counts(list(tally.values()))
    if query.long_strings:
        packed = (query.encoder.pack([value], query.encoder.size(value) + 1) for value in tally)
        rows = as_rows([hashes.digest(row.tobytes()) for row in packed], hashes.SIZE)
    else:
        rows = query.measure(list(tally))[0]
    bits = hashes.BITS if query.long_strings else query.scheme.bits
    lengths = prefixes.schedule(0, bits, query.stride)
    kept = [1, *_heavy_prefixes(rows, weights, lengths, cutoff)]
    steps = np.diff([0, *lengths]).tolist()
    result = [parents << step for parents, step in zip(kept, steps, strict=False) if parents]
    if query.long_strings and kept[-1]:
        paths = coded.POSITIONS if query.long_strings == "coded" else payload.FOLLOWED
        followed = int(np.minimum(weights[weights >= cutoff], paths).sum())
        result += [followed << query.stride] * (len(query.levels) - len(lengths))
        if query.long_strings == "coded":
            result[len(lengths)] = kept[-1] * paths << query.stride
    return result


def costs(query: Query, tally: Counter[str], widths: list[int]) -> list[int]:
    """The cost of each level with these widths, and last that of opening any payloads."""
    levels = [_LEVEL_COST + width for width in widths]
    if len(widths) == len(query.levels):
        levels[-1] *= _LEAF_COST
    cutoff = query.cutoff(tally.total()) or 1
    heavy = sum(count >= cutoff for count in tally.values())
    return [*levels, int(_PAYLOAD_BYTE_COST * query.scheme.payload_size * heavy)]


def payload_is_cheaper(max_bytes: int, cutoff: int, tally: Counter[str]) -> bool:
    """Whether the payload scheme would take less time than one level for each bit."""
    heavy = [count for count in tally.values() if count >= cutoff]
    plain = 8 * (max_bytes + 1) * (_LEVEL_COST + 2 * len(heavy))
    followed = sum(min(count, payload.FOLLOWED) for count in heavy)
    hashed = payload.BITS * _LEVEL_COST + 2 * (
        hashes.BITS * len(heavy) + payload.TAG_BITS * followed
    )
    # A payload is masked twice and stored, and each opening masks it again.
    hashed += int(_PAYLOAD_BYTE_COST * max_bytes * (3 + len(heavy)))
    return hashed < plain or max_bytes > MAX_PLAIN_BYTES


def _heavy_prefixes(rows: Rows, weights: Counts, lengths: list[int], cutoff: int) -> list[int]:
    """How many prefixes of each length reach the cutoff, over distinct rows."""
    order = np.argsort(rows.view(f"S{rows.shape[1]}").ravel())
    rows, weights = rows[order], weights[order]
    differences = rows[1:] ^ rows[:-1]
    first = (differences != 0).argmax(axis=1)
    # The bits that each row shares with the one before: past them, it starts a new prefix.
    shared = np.zeros(len(rows), np.int64)
    shared[1:] = 8 * first + _LEADING_ZEROS[differences[np.arange(len(first)), first]]
    result, heavy, same_until = [], 0, 0
    for length in lengths:
        if length > same_until and len(shared):
            starts = np.flatnonzero(shared < length)
            reached = np.add.reduceat(weights, starts) >= cutoff
            keep = np.repeat(reached, np.diff(starts, append=len(shared)))
            shared, weights, heavy = shared[keep], weights[keep], int(reached.sum())
            same_until = int(shared[shared >= length].min(initial=lengths[-1]))
        result.append(heavy)
    return result
