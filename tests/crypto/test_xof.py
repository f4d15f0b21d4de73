"""Both XOFs against the vectors and the model."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.crypto import xof
from tests.crypto.support import blocks
from tests.crypto.vectors import load
from tests.model import xof as model
from tests.model.field import P64, P255, SIZE, encode

XOFS = {
    "XofTurboShake128": (xof.turboshake128, model.turboshake),
    "XofFixedKeyAes128": (xof.fixed_key_aes128, model.FixedKeyAes),
}


@pytest.mark.parametrize("name", XOFS)
def test_streams_match_the_vectors(shared, backend, name):
    vector = load(shared, f"cfrg/{name}.json")
    inputs = vector["seed"], vector["dst"], vector["binder"]
    # No draw of Field128 is rejected in these files, so the expanded vector is the stream itself.
    for expected in (vector["derived_seed"], vector["expanded_vec_field128"]):
        assert XOFS[name][0](*inputs, len(expected)) == expected
        assert XOFS[name][1](*inputs).read(len(expected)) == expected


@pytest.mark.parametrize("name", XOFS)
def test_inputs_and_outputs_of_every_length_round_the_rate_match_the_model(backend, name):
    ours, theirs = XOFS[name]
    for size in range(340):
        inputs = bytes(range(16)), b"d" * (size // 2), b"b" * (size - size // 2)
        assert ours(*inputs, size) == theirs(*inputs).read(size)


@pytest.mark.parametrize("name", XOFS)
@given(seed=blocks, dst=st.binary(), n=st.integers(0, 70), p=st.sampled_from([P64, P255]))
def test_field_elements_match_the_model(backend, name, seed, dst, n, p):
    ours, theirs = XOFS[name]
    assert ours(seed, dst, b"", n, SIZE[p]) == encode(p, model.draw(theirs(seed, dst, b""), p, n))
