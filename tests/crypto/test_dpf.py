"""The DPF with a bound leaf, against the model."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import DecodeError, InputError
from poplar.crypto.dpf import Dpf
from poplar.crypto.field import FIELD64, FIELD255, Field
from tests.crypto.support import (
    CTX,
    NONCE,
    around,
    blocks,
    contexts,
    depths,
    each_backend,
    index,
    indices,
    vectors,
)
from tests.model import cheats
from tests.model.tree import DPF, Tree, unpack
from tests.model.vdaf import Vdaf

common = {"data": st.data(), "bits": depths, "ctx": contexts, "keys": st.tuples(blocks, blocks)}


def draw_points(data, bits):
    alpha = data.draw(indices(bits))
    points = [*data.draw(st.lists(indices(bits), max_size=3)), *around([alpha], bits - 1)]
    return alpha, points, [unpack(point, bits) for point in points]


@pytest.mark.parametrize("field", Field)
@given(length=st.sampled_from([1, 2, 5, 17, 65]), **common)
def test_field_outputs_match_the_model(field, data, bits, length, ctx, keys):
    dpf, tree = Dpf(bits, length, field), Tree(DPF, bits, ctx, NONCE, length, field.modulus)
    (alpha, points, paths), beta = (
        draw_points(data, bits),
        data.draw(vectors(field.modulus, length)),
    )
    words = tree.gen(unpack(alpha, bits), [[]] * (bits - 1) + [beta], keys)
    expected = [tree.eval(agg_id, words, keys[agg_id], paths) for agg_id in (0, 1)]
    for name in each_backend():
        public, _ = dpf.gen(alpha, field.array(beta), ctx, NONCE, b"".join(keys))
        assert public == tree.encode(words), name
        shares = [dpf.eval(agg_id, public, keys[agg_id], points, ctx, NONCE) for agg_id in (0, 1)]
        assert list(map(field.ints, shares)) == expected, name
        assert field.ints(field.add(*shares)) == [
            beta if x == alpha else [0] * length for x in points
        ]


@given(length=st.sampled_from([1, 16, 168, 169, 512, 513, 2000]), **common)
def test_byte_outputs_match_the_model(data, bits, length, ctx, keys):
    dpf, tree = Dpf(bits, length, None), Tree(DPF, bits, ctx, NONCE, 0, payload_size=length)
    (alpha, points, paths), beta = draw_points(data, bits), random.Random(bits).randbytes(length)
    words = tree.gen(unpack(alpha, bits), [[]] * bits, keys, beta)
    expected = [b"".join(tree.open(b, words, keys[b], path) for path in paths) for b in (0, 1)]
    for name in each_backend():
        public, _ = dpf.gen(alpha, beta, ctx, NONCE, b"".join(keys))
        assert public == tree.encode(words), name
        shares = [dpf.eval(agg_id, public, keys[agg_id], points, ctx, NONCE) for agg_id in (0, 1)]
        assert [share.tobytes() for share in shares] == expected, name
        values = [row.tobytes() for row in shares[0] ^ shares[1]]
        assert values == [beta if x == alpha else bytes(length) for x in points]


@given(bits=depths, count=st.integers(0, 70), seed=st.integers(0))
def test_arbitrary_keys_match_the_model(bits, count, seed):
    rng = random.Random(seed)
    nonce, public, inputs = cheats.random_bytes(Vdaf("HISTOGRAM", bits), rng=rng)
    tree, key = Tree(DPF, bits, CTX, nonce), inputs[0][:16]
    points = [index(rng.getrandbits(bits), bits) for _ in range(count)]
    expected = tree.eval(seed % 2, tree.decode(public), key, [unpack(x, bits) for x in points])
    for name in each_backend():
        shares = Dpf(bits, 2).eval(seed % 2, public, key, points, CTX, nonce)
        assert FIELD255.ints(shares) == expected, name


@pytest.mark.parametrize("field", [*Field, None])
@pytest.mark.parametrize("bits", [1, 7, 8, 9])
def test_a_whole_domain_is_zero_but_at_one_point(backend, field, bits):
    dpf, number = Dpf(bits, 3, field), 2**bits * 5 // 7
    beta = field.array([1, 2, 3]) if field else np.array([1, 2, 3], np.uint8)
    public, keys = dpf.gen(index(number, bits), beta, CTX, NONCE)
    shares = [dpf.eval_all(agg_id, public, keys[agg_id], CTX, NONCE) for agg_id in (0, 1)]
    table = field.ints(field.add(*shares)) if field else (shares[0] ^ shares[1]).tolist()
    assert table == [[1, 2, 3] if n == number else [0, 0, 0] for n in range(2**bits)]
    assert (dpf.eval_point(1, public, keys[1], index(1, bits), CTX, NONCE) == shares[1][1]).all()


def test_a_domain_too_large_to_list_is_refused():
    dpf = Dpf(25, 1, None)
    public, keys = dpf.gen(bytes(4), b"x", CTX, NONCE)
    with pytest.raises(InputError, match="24 bits"):
        dpf.eval_all(0, public, keys[0], CTX, NONCE)


@pytest.mark.parametrize("forge", cheats.DOUBLE_VOTES.values())
def test_a_double_vote_key_reaches_one_on_one_leaf_only(backend, forge):
    (nonce, public, inputs), _ = forge(Vdaf("HISTOGRAM", 6), CTX, index(22, 6))
    shares = [Dpf(6, 2).eval_all(b, public, inputs[b][:16], CTX, nonce) for b in (0, 1)]
    votes = FIELD255.ints(FIELD255.add(*shares)[:, 0])
    assert [n for n, vote in enumerate(votes) if vote in (1, FIELD255.modulus - 1)] == [22]


def test_a_malformed_public_share_is_refused():
    dpf = Dpf(3, 1, FIELD64)
    public, keys = dpf.gen(b"\x20", FIELD64.array([1]), CTX, NONCE)
    for share in (public[:-1], public + b"\0", b"\x40" + public[1:], public[:-8] + b"\xff" * 8):
        with pytest.raises(DecodeError):
            dpf.eval_all(0, share, keys[0], CTX, NONCE)
