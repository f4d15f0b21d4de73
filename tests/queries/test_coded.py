import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import poplar
from poplar.crypto.scheme import random_rows
from poplar.privacy.calibration import Privacy
from poplar.queries import coded
from tests.queries.runs import collect, over, search_plainly, shard

FIRST, SECOND = (random.Random(seed).randbytes(256).hex() for seed in (1, 2))
POSITION = 32


@pytest.mark.slow
def test_strings_of_512_bytes_come_back_under_noise_with_wrong_symbols():
    privacy = Privacy(250, 1e-6)
    query = over(400, max_bytes=512, long_strings="coded", privacy=privacy)
    indices, _ = query.measure([FIRST] * 700 + [SECOND] * 500 + [FIRST[::-1]] * 20)
    # 140 liars outvote the honest clients at two positions, and 60 more send noise.
    indices[:140, POSITION] = np.arange(140) % 2
    indices[:140, POSITION + 1 :] = 0x55
    indices[140:200, POSITION + 1 :] = random_rows(60, indices.shape[1] - POSITION - 1)
    result = collect(query, shard(query, indices))
    assert result.counts.keys() == {FIRST, SECOND}
    assert abs(result.counts[FIRST] - 700) <= result.guarantee["error"]


@pytest.mark.parametrize("stride", [1, 5])
def test_without_noise_the_counts_are_exact(stride):
    strings = ["a" * 50] * 70 + [""] * 60 + ["b"] * 59
    result = poplar.heavy_hitters(strings, threshold=60, long_strings="coded", stride=stride)
    assert result.counts == {"a" * 50: 70, "": 60}


def code_word(query, string):
    """One index for each position."""
    indices, _ = query.measure([string] * 1000)
    return np.unique(indices, axis=0)


@given(
    st.permutations(range(coded.POSITIONS)), st.integers(0, 16), st.integers(0, 16), st.randoms()
)
def test_a_string_is_decoded_within_the_codes_bound_and_is_never_wrong(order, wrong, missing, rng):
    query = over(1, max_bytes=20, long_strings="coded", stride=4)
    indices = code_word(query, "twenty bytes of text")[order][min(missing, 15) :]
    for index in indices[:wrong]:
        index[POSITION + 1 :] ^= np.array([rng.randrange(1, 256) for _ in range(4)], np.uint8)
    (hit,), _ = search_plainly(query, indices)
    assert hit.count == len(indices)
    assert (hit.value == "twenty bytes of text") == (hit.problem is None)
    if 2 * wrong + missing <= 10:
        assert hit.problem is None


@pytest.mark.parametrize(("wrong", "missing"), [(5, 0), (3, 4), (0, 10)])
def test_a_string_is_decoded_at_the_codes_bound(wrong, missing):
    query = over(1, max_bytes=20, long_strings="coded", stride=4)
    indices = code_word(query, "text")[missing:]
    indices[:wrong, POSITION + 1 :] ^= 0xA7
    assert [hit.value for hit in search_plainly(query, indices)[0]] == ["text"]


def test_another_strings_code_word_is_not_taken_for_the_hashs():
    query = over(16, max_bytes=8, long_strings="coded", stride=4)
    indices = code_word(query, "a lie")
    indices[:, :POSITION] = query.measure(["true"])[0][0, :POSITION]
    (hit,), _ = search_plainly(query, indices)
    assert (hit.value, hit.count) == (f"<hash {bytes(indices[0, :POSITION]).hex()}>", 16)
    assert "too few right symbols" in hit.problem


@pytest.mark.parametrize("scheme", [None, "payload", "coded"])
@pytest.mark.parametrize("stride", [1, 3])
def test_the_query_names_every_level_that_is_counted(scheme, stride):
    """The noise is calibrated for that many."""
    query = over(20, max_bytes=9, long_strings=scheme, stride=stride)
    _, steps = search_plainly(query, *query.measure(["a"] * 20))
    assert tuple(step.param.level for step in steps if hasattr(step, "param")) == query.levels
