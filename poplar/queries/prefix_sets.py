"""Sorted sets of prefixes of one length, as the rows of an array, most significant bit first."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poplar.crypto.aggparam import AggParam
from poplar.privacy.noise import Spends
from poplar.queries.encodings import Rows
from poplar.queries.steps import Count

Counts = NDArray[np.int64]


def root() -> Rows:
    """The set that holds only the empty prefix."""
    return np.zeros((1, 0), np.uint8)


def schedule(start: int, end: int, stride: int, uncounted: int = 0) -> list[int]:
    """The prefix lengths to count at, below `start` bits: every `stride` bits, and `end`."""
    return [*(n for n in range(start + stride, end, stride) if n > uncounted), end]


def extend(parents: Rows, length: int, new_length: int, fanout: int | None = None) -> Rows:
    """Each parent's descendants of `new_length` bits, in order: all, or the first `fanout`."""
    fanout = fanout or 1 << new_length - length
    width = (new_length + 7) // 8
    tail = width - length // 8
    suffixes = np.arange(fanout, dtype=np.uint32) << -new_length % 8
    children = np.zeros((len(parents), fanout, width), np.uint8)
    children[:, :, : parents.shape[1]] = parents[:, None, :]
    children[:, :, -tail:] |= suffixes.astype(">u4").view(np.uint8).reshape(fanout, 4)[:, -tail:]
    return children.reshape(-1, width)


def pad(prefixes: Rows, size: int) -> Rows:
    """Each prefix, followed by zeros up to `size` bytes."""
    padded = np.zeros((len(prefixes), size), np.uint8)
    padded[:, : prefixes.shape[1]] = prefixes
    return padded


def mask(length: int, size: int) -> Rows:
    """`size` bytes, of which the first `length` bits are set."""
    return np.packbits(np.arange(8 * size) < length)


def keys(prefixes: Rows) -> NDArray[np.bytes_]:
    """The rows as strings of one length, which NumPy orders byte by byte."""
    return np.ascontiguousarray(prefixes).view(f"S{prefixes.shape[1]}")[:, 0]


def cut(prefixes: Rows, length: int) -> Rows:
    """The first `length` bits of each prefix. No bits at all come as one zero byte."""
    size = max(1, (length + 7) // 8)
    return prefixes[:, :size] & mask(length, size)


def ancestors(prefixes: Rows, length: int) -> Rows:
    """The distinct ancestors of `length` bits, in order."""
    rows = cut(prefixes, length)
    text = keys(rows)
    first = np.ones(len(rows), np.bool_)
    first[1:] = text[1:] != text[:-1]
    return rows[first]


def count(prefixes: Rows, length: int, spends: Spends | None = None) -> Count:
    """The step that counts these prefixes of `length` bits, by default for one unit each."""
    spends = np.ones(len(prefixes), np.int64) if spends is None else spends
    return Count(AggParam(length - 1, prefixes), spends)


def as_counts(answer: Sequence[int]) -> Counts:
    return np.array(answer, np.int64)
