"""The paper's workload (section 8), for `poplar demo`, the planner and the benchmarks."""

from collections import Counter

import numpy as np

from poplar.queries.prefix_sets import Counts

STRINGS = 10_000
EXPONENT = 1.03


def expected_holders(clients: int) -> Counts:
    """How many clients each string expects, from the most popular to the last that has any."""
    shares = np.cumsum(np.arange(1, STRINGS + 1) ** -EXPONENT)
    counts: Counts = np.diff(np.rint(shares / shares[-1] * clients).astype(np.int64), prepend=0)
    return counts[counts > 0]


def zipf_workload(clients: int, bits: int = 256, seed: int = 0) -> Counter[str]:
    """How many clients hold each string, drawn from Zipf(1.03) over 10,000 random strings.

    Under 14 bits there are fewer strings than that, and all are used. A string is the hex of
    exactly `bits` bits, with the last byte's unused bits zero: `encoding="hex", raw_bits=bits`.
    `.elements()` gives one string for each client. Nothing here is secret, so it is seeded.
    """
    generator = np.random.default_rng(seed)
    weights = np.arange(1, min(STRINGS, 1 << bits) + 1) ** -EXPONENT
    size, unused = (bits + 7) // 8, -bits % 8
    held: Counter[str] = Counter()
    for count in generator.multinomial(clients, weights / weights.sum()).tolist():
        while count:
            number = int.from_bytes(generator.bytes(size)) >> unused << unused
            if (string := number.to_bytes(size).hex()) not in held:
                held[string] = count
                break
    return held
