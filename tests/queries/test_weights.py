import random
import re
from collections import Counter

import numpy as np
import pytest

import poplar
from poplar import InputError, Result
from poplar.privacy.calibration import Privacy
from poplar.queries import weights
from poplar.queries.votes import Blank
from tests.queries.runs import collect, shard
from tests.queries.test_blanks import new

ROWS = [("film", 90)] * 1000 + [("chat", 10)] * 3000 + [("mail", 0)] * 2000 + [("game", 500)] * 500
SUMS = {"film": 90_000, "game": 50_000, "chat": 30_000}


def within_errors(result, sums=SUMS):
    assert result.counts.keys() == sums.keys()
    return all(abs(hit.count - sums[hit.value]) <= hit.error < hit.count for hit in result.hits)


@pytest.mark.parametrize("noise", [{}, {"epsilon": 4, "delta": 1e-6}], ids=["exact", "noised"])
def test_strings_are_ranked_by_their_sums(noise):
    result = poplar.heavy_hitters(ROWS, 15_000, max_weight=100, **noise)
    assert list(result.counts) == list(SUMS) and within_errors(result)
    assert result.threshold == 15_000 and Result.from_dict(result.to_dict()) == result


def test_a_share_is_of_the_total_weight():
    result = poplar.heavy_hitters(ROWS, "23%", max_weight=100)
    assert result.counts.keys() == {"film", "game"}
    assert result.threshold == -(-23 * (len(ROWS) - result.blank) // 100) * 100


def test_under_noise_a_share_never_falls_to_where_noise_could_reach_it():
    query = new("10%", max_weight=100, privacy=Privacy(1, 1e-6))
    assert query.cutoff(query.voters(10**5, 10**5)) == query.least_threshold
    assert query.voters(10**5, -50) == 10**5


def test_a_histogram_and_a_breakdown_take_weights():
    assert within_errors(poplar.histogram(ROWS, SUMS, max_weight=100))
    rows = [(value, "a" if n % 2 else "b", weight) for n, (value, weight) in enumerate(ROWS)]
    film = poplar.heavy_hitters(rows, 25_000, by=["half"], max_weight=100).hits[0]
    assert [abs(part.count - 45_000) <= part.error for part in film.parts] == [True, True]


def test_a_client_votes_in_proportion_to_its_weight(monkeypatch):
    monkeypatch.setattr(weights, "_RANDOM", random.Random(0))
    query = new(1000, max_weight=100)
    votes = [query.vote("a", weight=weight) for weight in [25] * 2000 + [0] * 50]
    assert Counter(votes).keys() == {"a", Blank.NOTHING} and "a" not in votes[2000:]
    assert votes.count("a") == pytest.approx(500, abs=60)
    assert within_errors(collect(query, shard(query, *query.measure(votes))), {"a": 50_000})


@pytest.mark.parametrize("mean", [0.5, 8, 100, 10_000])
def test_the_sampling_error_holds_and_is_not_much_too_wide(mean, monkeypatch):
    """Many small weights are the worst case, where the votes are a Poisson draw."""
    monkeypatch.setattr(weights, "FAILURE", 0.01)
    votes = np.random.default_rng(0).poisson(mean, 20_000)
    errors = np.array([weights.sampling_error(n) for n in votes.tolist()])
    assert (abs(votes - mean) > errors).mean() <= 0.01
    assert errors.mean() < 4 * mean**0.5 + 15


@pytest.mark.parametrize(
    ("weight", "cause"), [(None, "missing"), (-1, "negative"), ("x", "number")]
)
def test_a_bad_weight_is_refused(weight, cause):
    with pytest.raises(InputError, match=f"string 2: the weight .*{cause}"):
        poplar.heavy_hitters([("a", 1), ("a", weight)], 1, max_weight=5)


def test_a_weight_goes_with_a_query_that_has_one():
    with pytest.raises(InputError, match="the query has none"):
        new().vote("a", weight=1)
    with pytest.raises(InputError, match="a tuple of string, weight"):
        poplar.heavy_hitters(["a"], 1, max_weight=5)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_a_threshold_too_low_for_the_noise_is_refused_in_weight_with_a_cure_that_works(noise):
    settings = {"max_weight": 100, "privacy": Privacy(4.0, 1e-6, noise)}
    with pytest.raises(InputError, match="the threshold of 500 in") as refusal:
        new(500, **settings).check_batch(100_000)
    cure = re.search("a threshold of ([0-9,]+)", str(refusal.value))[1]
    new(cure.replace(",", ""), **settings).check_batch(100_000)
