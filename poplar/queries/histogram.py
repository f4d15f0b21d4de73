"""The subset histogram (paper, section 4): one count, at the last level, over a hidden set."""

from collections.abc import Sequence

import numpy as np

from poplar.queries import hashes, prefixes
from poplar.queries.encodings import Encoding, Rows, as_rows
from poplar.queries.steps import Hit, Search


def bits(max_bytes: int) -> int:
    """The size of an index: that of the encoded string, or of its hash if that is shorter."""
    return min(8 * (max_bytes + 1), hashes.BITS)


def measure(encoding: Encoding, max_bytes: int, values: Sequence[str]) -> Rows:
    """Each string's index.

    A string that is too long is in no set. Its client votes all the same, for a row that is no
    string's, because a missing report would tell the aggregators something about the string.
    """
    indices = np.full((len(values), bits(max_bytes) // 8), 0xFF, np.uint8)
    sizes = {at: size for at, v in enumerate(values) if (size := encoding.size(v)) <= max_bytes}
    if max_bytes < hashes.SIZE:
        indices[list(sizes)] = encoding.pack([values[at] for at in sizes], max_bytes + 1)
    else:
        rows = (encoding.pack([values[at]], size + 1).tobytes() for at, size in sizes.items())
        indices[list(sizes)] = as_rows([hashes.digest(row) for row in rows], hashes.SIZE)
    return indices


def search(encoding: Encoding, max_bytes: int, candidates: Sequence[str]) -> Search:
    indices = measure(encoding, max_bytes, candidates)
    order = np.lexsort(indices.T[::-1])
    counts = yield prefixes.count(indices[order], bits(max_bytes))
    return [Hit(candidates[at], int(n)) for at, n in zip(order, counts, strict=True)]
