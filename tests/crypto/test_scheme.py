"""Sharding, for the three kinds of report."""

import os
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.crypto.scheme import Kind, Scheme
from tests.crypto.batches import matrix, shard
from tests.crypto.support import CTX, contexts, depths, each_backend, index
from tests.model import cheats
from tests.model.field import P64, P255, SIZE
from tests.model.vdaf import Vdaf

kinds = pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name)


def assert_shards_as_the_model(kind, bits, ctx, count, payload_size, rng):
    scheme = Scheme(kind, bits, payload_size if kind is Kind.PAYLOAD else 0)
    strings = [index(rng.getrandbits(bits), bits) for _ in range(count)]
    nonces, rands, payloads = (
        [rng.randbytes(size) for _ in strings] for size in (16, 128, scheme.payload_size)
    )
    clients = zip(strings, nonces, rands, payloads, strict=True)
    _, *expected = cheats.rows([Vdaf.of(scheme).shard(ctx, *client) for client in clients])
    assert [part.shape[1] for part in expected[:2]] == [
        scheme.public_share_size,
        scheme.input_share_size,
    ]
    payloads = matrix(payloads) if scheme.payload_size else None
    for name in each_backend():
        shares = scheme.shard(ctx, matrix(strings), matrix(nonces), payloads, matrix(rands))
        assert [part.tobytes() for part in shares] == [part.tobytes() for part in expected], name


@kinds
@given(
    bits=depths,
    ctx=contexts,
    count=st.sampled_from([1, 2, 7, 8, 9, 17]),
    payload_size=st.sampled_from([1, 16, 167, 168, 169, 400]),
    seed=st.integers(0),
)
def test_sharding_matches_the_model(kind, bits, ctx, count, payload_size, seed):
    assert_shards_as_the_model(kind, bits, ctx, count, payload_size, random.Random(seed))


@kinds
def test_sharding_matches_the_model_for_contexts_at_every_offset_of_the_sponge(kind):
    rng = random.Random(0)
    for size in [*range(168), 335, 336, 65527]:
        assert_shards_as_the_model(kind, 2, rng.randbytes(size), 2, 5, rng)


@kinds
@pytest.mark.parametrize("bits", [256, 953])
def test_sharding_long_strings_matches_the_model(kind, bits):
    assert_shards_as_the_model(kind, bits, CTX, 1, 5000, random.Random(bits))


@kinds
@pytest.mark.parametrize("string", [b"\x00\x00", b"\xb5\x80"])
def test_every_bit_of_every_share_of_one_string_is_balanced(backend, kind, string):
    scheme, count = Scheme(kind, 9, 4 if kind is Kind.PAYLOAD else 0), 2000
    nonces = np.frombuffer(os.urandom(16 * count), np.uint8).reshape(count, 16)
    payloads = np.zeros((count, 4), np.uint8) if scheme.payload_size else None
    shares = scheme.shard(CTX, matrix([string] * count), nonces, payloads)

    def fixed_bits(share):
        ones = np.unpackbits(share, axis=1, bitorder="little").sum(axis=0, dtype=int)
        # Eight standard deviations: a sound build fails once in 10^10 runs.
        assert (abs(ones[ones > 0] - count / 2) < 4 * count**0.5).all()
        return set(np.flatnonzero(ones == 0).tolist())

    def leaf_top_bits(end):
        return {8 * end - 1, 8 * end - 257}

    padding, seed_low_bits = set(range(18, 24)), {24 + 128 * level for level in range(9)}
    leaf_end = scheme.public_share_size - scheme.payload_size
    assert fixed_bits(shares[0]) == padding | seed_low_bits | leaf_top_bits(leaf_end)
    for share in shares[1:]:
        assert fixed_bits(share) == leaf_top_bits(scheme.input_share_size)


@kinds
def test_only_canonical_shares_are_well_formed(backend, kind):
    scheme = Scheme(kind, 3, 40 if kind is Kind.PAYLOAD else 0)
    _, public, inputs, _ = shard(scheme, [b"\x20"])
    fields = [P64] * (0 if kind is Kind.HISTOGRAM else 4) + [P255] * 2
    cases = [(0, 0, b"\x3f", True), (0, 0, b"\x40", False), (0, 0, b"\x80", False)]
    for which, offset in [(0, 1 + 3 * 16), (1, 48)]:
        for p in fields:
            for value in (p - 1, p, p + 1, 256 ** SIZE[p] - 1):
                cases.append((which, offset, value.to_bytes(SIZE[p], "little"), value < p))
            offset += SIZE[p]
    shares = [np.repeat(share, len(cases), axis=0) for share in (public, inputs)]
    for row, (which, offset, data, _) in enumerate(cases):
        shares[which][row, offset : offset + len(data)] = list(data)
    assert scheme.well_formed(*shares).tolist() == [case[-1] for case in cases]


def test_a_histogram_report_of_256_bits_is_under_5_kb():
    scheme = Scheme(Kind.HISTOGRAM, 256)
    assert sum(part.size for part in shard(scheme, [bytes(32)])) <= 5000
