"""The sketch on plain secret-shared vectors."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import VerificationError
from poplar.crypto import sketch
from poplar.crypto.field import Field
from tests.crypto.support import CTX, KEY, NONCE, vectors
from tests.model import sketch as model
from tests.model.field import add
from tests.model.xof import draw, tag, turboshake

fields = pytest.mark.parametrize("field", Field)


def run(field, vector, spoil=None):
    """Both rounds. `spoil` = (stage, position) adds 1 to one element on its way."""

    def through(stage, array):
        if spoil and spoil[0] == stage:
            array[spoil[1]] = field.add(array[spoil[1]], field.array(1))
        return array

    authenticator = field.random()
    shares = field.share(
        through("vector", sketch.encode(field, field.array(vector), authenticator))
    )
    correlations = sketch.correlate(field, authenticator)
    through("correlation", correlations[0])
    challenge = sketch.challenge(field, len(vector), KEY, CTX, NONCE)
    first = [sketch.first_round(field, shares[b], correlations[b], challenge) for b in (0, 1)]
    through("first", first[1])
    sketch.verify(field, *(sketch.second_round(field, b, correlations[b], *first) for b in (0, 1)))


@fields
@given(vector=st.lists(st.sampled_from([0, 0, 0, 0, 1, 1, -1, 2]), max_size=5))
def test_only_zero_and_one_hot_vectors_pass(field, vector):
    if [vote for vote in vector if vote] in ([], [1]):
        run(field, vector)
    else:
        with pytest.raises(VerificationError):
            run(field, vector)


@fields
@pytest.mark.parametrize("vector", [[0, 2], [-1, 0], [1, 1], [1, -1], [2, -1], [1, 1, -1]])
def test_heavy_negative_and_double_votes_fail(field, vector):
    with pytest.raises(VerificationError):
        run(field, vector)


@fields
@pytest.mark.parametrize(
    "spoil",
    [
        ("vector", (0, 1)),
        ("vector", (1, 1)),
        *(("correlation", i) for i in range(5)),
        *(("first", i) for i in range(3)),
    ],
    ids=str,
)
def test_a_bad_authenticator_bad_correlation_or_shifted_first_round_fails(field, spoil):
    run(field, [0, 1, 0])
    with pytest.raises(VerificationError):
        run(field, [0, 1, 0], spoil)


@fields
@given(data=st.data(), n=st.integers(0, 20), agg_id=st.integers(0, 1))
def test_each_round_matches_the_model(field, data, n, agg_id):
    p = field.modulus
    pairs = [data.draw(vectors(p, 2)) for _ in range(n)]
    challenge, correlation, peer = (data.draw(vectors(p, size)) for size in (n, 5, 3))
    share, mine = field.array(pairs) if n else field.zeros(0, 2), field.array(correlation)

    first = sketch.first_round(field, share, mine, field.array(challenge))
    assert field.ints(first) == model.first_round(p, pairs, challenge, correlation[:3])
    second = sketch.second_round(field, agg_id, mine, first, field.array(peer))
    opened = add(p, field.ints(first), peer)
    assert field.ints(second) == model.second_round(p, agg_id, opened, correlation[3:])


@fields
def test_correlated_randomness_is_fresh_and_matches_the_model(field):
    authenticator = field.random()
    one, other = (field.ints(field.add(*sketch.correlate(field, authenticator))) for _ in range(2))
    assert one[3:] == model.correlation(field.modulus, field.ints(authenticator), one[:3])
    assert len({*one, *other}) == 10


@fields
def test_the_challenge_is_poplar1s(field):
    stream = turboshake(KEY, tag(0, 6, 4, CTX), NONCE + b"\x01\x02")
    challenge = sketch.challenge(field, 30, KEY, CTX, NONCE, level=258)
    assert field.ints(challenge) == draw(stream, field.modulus, 30)
