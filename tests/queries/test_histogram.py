import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import poplar
from poplar.queries.kinds import make_query
from tests.model import cheats
from tests.model.vdaf import Vdaf
from tests.queries.runs import CTX, collect, shard

WORDS = st.text("ab\0", max_size=3)


def plain(strings, candidates):
    counts = Counter(strings)
    return {candidate: counts[candidate] for candidate in candidates}


@given(st.lists(WORDS, max_size=30), st.lists(WORDS, min_size=1, max_size=8))
def test_a_histogram_equals_a_plain_count(backend, strings, candidates):
    result = poplar.histogram(strings, candidates)
    assert result.counts == plain(strings, candidates)
    assert (result.reports, result.rejected, result.threshold) == (len(strings), 0, None)


@pytest.mark.parametrize("size", [1, 2, 10_000])
def test_cheating_clients_are_dropped_whatever_the_size_of_the_set(size):
    rng = random.Random(size)
    candidates = [f"site{number}.example" for number in range(size)]
    strings = rng.choices(candidates[:50], k=25) + rng.choices(candidates, k=10) + ["other"] * 5
    query = make_query(candidates=tuple(candidates))
    vdaf, index = Vdaf.of(query.scheme), bytes(query.measure(candidates[:1])[0][0])
    # Two votes need two candidates to land on: they have the next test.
    forged = [f(vdaf, CTX, index) for name, f in cheats.CHEATS.items() if name != "two_votes"]
    result = collect(query, shard(query, *query.public().measure(strings)), cheats.rows(forged))
    assert result.counts == plain(strings, candidates)
    assert result.rejected == len(forged)


@pytest.mark.parametrize("forge", cheats.DOUBLE_VOTES.values(), ids=cheats.DOUBLE_VOTES)
def test_a_double_vote_key_counts_for_one_chosen_string_at_most(forge):
    sizing = make_query(candidates=("00",), encoding="hex", max_bytes=2)
    report, twin = forge(Vdaf.of(sizing.scheme), CTX, b"\x12\x34\x01")
    chosen, other = "1234", sizing.encoder.unpack(twin)

    def outcome(*candidates):
        query = make_query(candidates=candidates, encoding="hex", max_bytes=2)
        result = collect(query, cheats.rows([report]))
        return sum(result.counts.values()), result.rejected

    assert outcome(chosen) == (1, 0)
    assert outcome(other) == (0, 1)
    assert outcome(chosen, other) == (0, 1)


@pytest.mark.parametrize("encoding", ["text", "hex", "domain"])
@pytest.mark.parametrize("max_bytes", [None, 31, 32, 100])
def test_a_string_outside_the_set_is_valid_however_long(encoding, max_bytes):
    strings = ["ab", "abab", "ab" * 500, "", "ab", "ff"]
    result = poplar.histogram(strings, ["ab", "", "cd"], encoding=encoding, max_bytes=max_bytes)
    assert (result.counts, result.rejected) == ({"ab": 2, "": 1, "cd": 0}, 0)


def test_long_candidates_are_told_apart_in_256_bits():
    first, second = "x" * 20_000 + "a", "x" * 20_000 + "b"
    result = poplar.histogram([first, second, first, first[:-1]], [first, second])
    assert (result.counts, result.bits) == ({first: 2, second: 1}, 256)


def test_a_report_of_256_bits_is_at_most_5_kb():
    query = make_query(candidates=("a",))
    assert query.scheme.bits == 256
    assert sum(part.nbytes for part in shard(query, *query.measure(["a"]))) <= 5000


def test_noisy_counts_are_signed_and_within_the_error_bound():
    candidates = [str(number) for number in range(200)]
    result = poplar.histogram(["7"] * 500, candidates, epsilon=1, delta=1e-9)
    errors = [count - 500 * (value == "7") for value, count in result.counts.items()]
    assert min(result.counts.values()) < 0 < max(errors)
    assert max(map(abs, errors)) <= result.guarantee["error"]


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        ([], "at least one candidate"),
        ("abc", "list or stream of strings"),
        (["a", 7], "candidate 2: expected a string"),
        (["a", "long"], "candidate 2: the string takes 4 bytes"),
    ],
)
def test_a_bad_set_is_refused(candidates, cause):
    with pytest.raises(poplar.InputError, match=cause):
        poplar.histogram(["a"], candidates, max_bytes=3)
