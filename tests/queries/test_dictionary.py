"""Naming the hashes of a result."""

import json
from collections import Counter
from itertools import count

import pytest

import poplar
from poplar.queries.result import Result
from poplar.queries.steps import Outcome
from tests.queries.test_hashed import hashed, name

TRACE = "at frame\n" * 500


def result_of(query, tally):
    hits, _ = query.simulate(Counter(tally))
    return Result.of(query, Outcome(hits, sum(tally.values()), 0, 0, []), {})


def test_a_saved_result_is_labelled_a_little_at_a_time():
    result = result_of(hashed(2, None), {TRACE: 9, "b": 5, "a": 5, "rare": 1})
    first = result.labelled(iter([TRACE, "rare", TRACE]))
    assert first.counts == {TRACE: 9, name("a"): 5, name("b"): 5}
    assert [bool(hit.problem) for hit in first.hits] == [False, True, True]
    second = Result.from_dict(json.loads(json.dumps(first.to_dict()))).labelled(["b", "a"])
    assert list(second.counts.items()) == [(TRACE, 9), ("a", 5), ("b", 5)]


def test_a_label_keeps_the_rows_error():
    result = result_of(hashed(), {"tea": 5000})
    (before,), (after,) = result.hits, result.labelled(["tea"]).hits
    assert (after.value, after.count, after.error) == ("tea", before.count, before.error)
    assert after.error


@pytest.mark.parametrize(
    ("encoding", "held", "entry"),
    [("text", "caf\xe9", "cafe\u0301"), ("domain", "a.org", "A.org"), ("hex", "00ff", "00FF")],
)
def test_entries_are_read_in_the_results_encoding(encoding, held, entry):
    result = result_of(hashed(1, None, encoding=encoding), {held: 3})
    assert result.labelled([entry, held]).counts == {held: 3}


def test_two_entries_with_one_hash_are_both_reported():
    query, seen = hashed(1, None, hash_bits=32), {}
    for start in count(0, 10_000):
        strings = [str(n) for n in range(start, start + 10_000)]
        rows = zip(strings, query.searched_rows(strings), strict=True)
        if pairs := [
            (seen[key], s) for s, row in rows if seen.setdefault(key := bytes(row), s) != s
        ]:
            break
    one, other = pairs[0]
    result = result_of(query, {one: 3, other: 4})
    (hit,) = result.labelled([one, other]).hits
    assert (hit.value, hit.count) == (result.hits[0].value, 7)
    assert hit.problem == f"2 strings in the dictionary have this hash: '{one}', '{other}'"


def test_a_string_that_looks_like_a_hash_hides_no_row():
    result = result_of(hashed(1, None), {"a": 2, name("a"): 3}).labelled([name("a")])
    assert result.counts == {name("a"): 3, name("a") + "'": 2}
    assert result.labelled(["a"]).counts == {name("a"): 3, "a": 2}


@pytest.mark.parametrize(
    ("dictionary", "cause"),
    [("words.txt", "a list or stream"), (["a", b"b"], "dictionary string 2: expected a string")],
)
def test_a_bad_dictionary_is_refused(dictionary, cause):
    with pytest.raises(poplar.InputError, match=cause):
        result_of(hashed(1, None), {"a": 1}).labelled(dictionary)


def test_only_hashes_can_be_labelled():
    with pytest.raises(poplar.InputError, match="only --long-strings hash"):
        poplar.heavy_hitters(["a"], threshold=1).labelled(["a"])
