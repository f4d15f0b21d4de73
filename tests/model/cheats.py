"""Well-formed reports from lying clients.

Each forger takes `(vdaf, ctx, index)`, where `vdaf` is a model `Vdaf` (see `Vdaf.of`), and returns
a `Report`. Each one in `CHEATS` fails at any level whose candidates hold the prefix of `index` and
its sibling. For Poplar1 and payload reports that is level 0.
"""

import os
import random
from functools import partial

import numpy as np

from tests.model.field import SIZE, decode, encode
from tests.model.tree import Public, pack, unpack
from tests.model.vdaf import Report
from tests.model.xof import xor


def rows(reports):
    """(nonces, public shares, leader's input shares, helper's input shares), a row per report."""
    columns = zip(*((r.nonce, r.public, *r.inputs) for r in reports), strict=True)
    return tuple(np.array([np.frombuffer(row, np.uint8) for row in column]) for column in columns)


def weighted(vdaf, ctx, index, weight, payload=b""):
    """A vote of this weight, duly authenticated. A weight of 0 is valid, and counts for nothing."""
    return vdaf.shard(ctx, index, payload=payload, value=lambda _, k: [weight, weight * k])


def bad_authenticator(vdaf, ctx, index):
    return vdaf.shard(ctx, index, value=lambda _, k: [1, k + 1])


def late_failure(vdaf, ctx, index, level):
    """Honest but for a weight of 2 at one level."""
    return vdaf.shard(ctx, index, value=lambda i, k: [2, 2 * k] if i == level else [1, k])


def bad_correlation(vdaf, ctx, index):
    """The helper's share of B is off by one at each level, so it fails on any candidates."""
    report = vdaf.shard(ctx, index)
    share = bytearray(report.inputs[1])
    for level in vdaf.levels:
        p = vdaf.field(level)
        start = vdaf.correlation_offset(level) + SIZE[p]
        place = slice(start, start + SIZE[p])
        share[place] = encode(p, [decode(p, share[place])[0] + 1])
    return report._replace(inputs=(report.inputs[0], bytes(share)))


def random_bytes(vdaf, ctx=b"", index=b"", rng=None):
    """Arbitrary bytes that decode. It fails on any candidates."""
    rng = rng or random.Random()
    nonce = rng.randbytes(16)

    def pair(level):
        return [rng.randrange(vdaf.field(level)) for _ in range(2)] if level in vdaf.levels else []

    def input_share():
        return rng.randbytes(48) + b"".join(encode(vdaf.field(i), pair(i)) for i in vdaf.levels)

    public = Public(
        [rng.randbytes(16) for _ in range(vdaf.bits)],
        [[rng.getrandbits(1), rng.getrandbits(1)] for _ in range(vdaf.bits)],
        [pair(level) for level in range(vdaf.bits)],
        rng.randbytes(vdaf.payload_size),
    )
    return Report(nonce, vdaf.tree(ctx, nonce).encode(public), (input_share(), input_share()))


def two_votes(vdaf, ctx, index):
    """Under Poplar1, exactly 1 on both prefixes of level 0, and 1 or -1 on every other."""
    while True:
        nonce, key = os.urandom(16), os.urandom(16)
        left, right = vdaf.tree(ctx, nonce).extend(0, key)
        if left[1] == right[1]:
            return _equal_keys(vdaf, ctx, index, nonce, key, [(bytes(16), [1, 1])] * vdaf.bits)


def equal_seeds(vdaf, ctx, index):
    """The first double-vote key: (report, twin). It needs 3 bits or more.

    Both parties hold the same seed and opposite control bits at every node. The report votes for
    `index`, and under an unbound leaf for `twin` as well.
    """
    words = [(bytes(16), [1, 1])] * vdaf.bits
    path = unpack(index, vdaf.bits)
    twin = (1 - path[0], *path[1:])
    while True:
        nonce, key = os.urandom(16), os.urandom(16)
        public = Public(*zip(*words, strict=True))
        (ours, _), (other, _) = vdaf.tree(ctx, nonce).walk(0, public, key, [path, twin])
        if ours[1] == other[1]:
            return _equal_keys(vdaf, ctx, index, nonce, key, words), pack(twin)


def mirrors(vdaf, ctx, index):
    """The second double-vote key, with no zero seed correction: (report, twin), as above."""
    path = unpack(index, vdaf.bits)
    while True:
        nonce, key = os.urandom(16), os.urandom(16)
        tree, public, nodes = vdaf.tree(ctx, nonce), Public(), [(key, 0), (key, 1)]
        for level in range(3):
            first, second = (tree.extend(level, seed) for seed, _ in nodes)
            # Levels 0 and 2 swap the parties' seeds; level 1 makes them equal again.
            ends = (first[path[1]], second[path[1]]) if level == 1 else first
            public.seeds.append(xor(ends[0][0], ends[1][0]))
            public.controls.append([first[side][1] ^ second[side][1] ^ 1 for side in (0, 1)])
            nodes = [tree.step(public, node, path[: level + 1])[0] for node in nodes]
        for last in (0, 1):
            twin = (1 - path[0], path[1], last)
            if nodes == [tree.walk(party, public, key, [twin])[0][0] for party in (0, 1)]:
                words = list(zip(public.seeds, public.controls, strict=True))
                return _equal_keys(vdaf, ctx, index, nonce, key, words), pack(twin + path[3:])


def forked(vdaf, ctx, index, twin, levels):
    """A vote on each of these levels for both `index` and `twin`, which differ in one bit.

    It abstains on the others. So it passes wherever only one of its two paths is counted, and can
    vote on one path on one level and on the other on another.
    """
    paths = unpack(index, vdaf.bits), unpack(twin, vdaf.bits)
    words = [
        (bytes(16), [int(side in bits) for side in (0, 1)]) for bits in zip(*paths, strict=True)
    ]
    public = Public(*zip(*words, strict=True))
    voted = [path[: level + 1] for level in levels for path in paths]
    while True:
        nonce, key = os.urandom(16), os.urandom(16)
        signs = [node[1] for node, _ in vdaf.tree(ctx, nonce).walk(0, public, key, voted)]
        if signs[::2] == signs[1::2]:
            return _equal_keys(
                vdaf, ctx, index, nonce, key, words, lambda i, k: [1, k] if i in levels else [0, 0]
            )


def _equal_keys(vdaf, ctx, index, nonce, key, words, value=None):
    return vdaf.shard(ctx, index, nonce, 2 * key + os.urandom(96), value=value, words=words)


CHEATS = {
    "weight_two": partial(weighted, weight=2),
    "weight_minus_one": partial(weighted, weight=-1),
    "two_votes": two_votes,
    "bad_authenticator": bad_authenticator,
    "bad_correlation": bad_correlation,
    "random_bytes": random_bytes,
}
DOUBLE_VOTES = {"equal_seeds": equal_seeds, "mirrors": mirrors}
