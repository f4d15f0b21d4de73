"""The IDPF against the vectors and the model."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import DecodeError, InputError
from poplar.crypto.field import FIELD64, FIELD255
from poplar.crypto.idpf import Idpf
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
    prefix,
    vectors,
)
from tests.crypto.vectors import POPLAR1_FILES, load
from tests.model import cheats
from tests.model.field import P255, decode
from tests.model.tree import IDPF, Tree, pack, unpack
from tests.model.vdaf import Vdaf


def gen(idpf, alpha, values, ctx=CTX, nonce=NONCE, rand=None):
    inner = FIELD64.array(values[:-1]).reshape(idpf.bits - 1, idpf.value_length)
    return idpf.gen(alpha, inner, FIELD255.array(values[-1]), ctx, nonce, rand)


def test_keys_match_the_vector(shared, backend):
    vector = load(shared, "cfrg/IdpfBBCGGI21_0.json")
    values = [list(map(int, value)) for value in (*vector["beta_inner"], vector["beta_leaf"])]
    idpf, alpha = Idpf(vector["bits"], 2), pack(vector["alpha"])
    public, keys = gen(
        idpf, alpha, values, vector["ctx"], vector["nonce"], b"".join(vector["keys"])
    )
    assert (public, list(keys)) == (vector["public_share"], vector["keys"])


@pytest.mark.parametrize("name", POPLAR1_FILES)
def test_evaluation_gives_the_output_shares_of_the_vectors(shared, backend, name):
    vector = load(shared, name)
    idpf, level = Idpf(vector["bits"], 2), int.from_bytes(vector["agg_param"][:2])
    size, field, joined = level // 8 + 1, idpf.field(level), vector["agg_param"][6:]
    prefixes = [joined[i : i + size] for i in range(0, len(joined), size)]
    for report in vector["reports"]:
        for agg_id, expected in enumerate(report["out_shares"]):
            mine = agg_id, report["public_share"], report["input_shares"][agg_id][:16]
            values = idpf.eval(*mine, level, prefixes, vector["ctx"], report["nonce"])
            assert field.ints(values[:, 0]) == decode(field.modulus, expected)


@given(
    data=st.data(),
    bits=depths,
    length=st.sampled_from([1, 2, 3, 17, 65]),
    ctx=contexts,
    nonce=blocks,
    keys=st.tuples(blocks, blocks),
)
def test_keys_and_shares_match_the_model(data, bits, length, ctx, nonce, keys):
    idpf, tree = Idpf(bits, length), Tree(IDPF, bits, ctx, nonce, length)
    alpha, level = data.draw(indices(bits)), data.draw(st.integers(0, bits - 1))
    beta = data.draw(vectors(P255, length))
    values = [[(n + i) % tree.field(i) for n in beta] for i in range(bits)]
    prefixes = [*data.draw(st.lists(indices(level + 1), max_size=4)), *around([alpha], level)]
    words = tree.gen(unpack(alpha, bits), values, keys)
    paths = [unpack(x, level + 1) for x in prefixes]
    expected = [tree.eval(agg_id, words, keys[agg_id], paths) for agg_id in (0, 1)]

    field, zero = idpf.field(level), [0] * length
    for name in each_backend():
        public, _ = gen(idpf, alpha, values, ctx, nonce, b"".join(keys))
        assert public == tree.encode(words), name
        shares = [idpf.eval(b, public, keys[b], level, prefixes, ctx, nonce) for b in (0, 1)]
        assert list(map(field.ints, shares)) == expected, name
        assert field.ints(field.add(*shares)) == [
            values[level] if x == prefix(alpha, level) else zero for x in prefixes
        ]


@given(data=st.data(), bits=depths, agg_id=st.integers(0, 1), seed=st.integers(0))
def test_each_step_of_an_arbitrary_key_matches_the_model(data, bits, agg_id, seed):
    nonce, public, inputs = cheats.random_bytes(Vdaf("POPLAR1", bits), rng=random.Random(seed))
    idpf, tree, string = Idpf(bits, 2), Tree(IDPF, bits, CTX, nonce), data.draw(indices(bits))
    path, mine = unpack(string, bits), (agg_id, public, inputs[0][:16])
    paths = [path[: level + 1] for level in range(bits)]
    expected = tree.eval(agg_id, tree.decode(public), mine[2], paths)
    for name in each_backend():
        state = idpf.root(*mine, CTX, nonce)
        for level, bit in enumerate(path):
            idpf.eval_next(state, 1 - bit)
            state, value = idpf.eval_next(state, bit)
            assert (state.level, idpf.field(level).ints(value)) == (level, expected[level]), name
        assert (idpf.eval_prefix(*mine, bits - 1, string, CTX, nonce) == value).all()


def test_the_deepest_tree_works():
    idpf, alpha = Idpf(65_536), random.Random(0).randbytes(8192)
    public, keys = idpf.gen(alpha, FIELD64.zeros(65_535, 1), FIELD255.array([7]), CTX, NONCE)
    shares = [idpf.eval_prefix(b, public, keys[b], 65_535, alpha, CTX, NONCE) for b in (0, 1)]
    assert FIELD255.ints(FIELD255.add(*shares)) == [7]


def test_a_state_stops_at_a_leaf_and_stays_with_its_idpf():
    idpf = Idpf(1)
    public, keys = gen(idpf, b"\x80", [[5]])
    root = idpf.root(0, public, keys[0], CTX, NONCE)
    assert repr(root) == "State(level=-1)"
    with pytest.raises(InputError, match="another size"):
        Idpf(1, 100).eval_next(root, 0)
    with pytest.raises(InputError, match="leaf"):
        idpf.eval_next(idpf.eval_next(root, 0)[0], 0)


@pytest.mark.parametrize("bits", range(2, 10))
def test_a_malformed_public_share_is_refused(bits):
    idpf = Idpf(bits)
    public, keys = gen(idpf, index(0, bits), [[1]] * bits)
    damaged = [public[:-1], public + b"\0", public[:-1] + b"\x80"]
    damaged.append(public[:-40] + b"\xff" * 8 + public[-32:])
    for unused in range(2 * bits, 8 * ((bits + 3) // 4)):
        number = int.from_bytes(public, "little") | 1 << unused
        damaged.append(number.to_bytes(len(public), "little"))
    for share in damaged:
        with pytest.raises(DecodeError):
            idpf.root(0, share, keys[0], CTX, NONCE)
