from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import poplar
from poplar.local.job import prepare
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query, new_query, read_query
from poplar.queries.threshold import Threshold
from tests.model import cheats
from tests.model.vdaf import Vdaf
from tests.queries.runs import CTX, collect, heavy, over, search_plainly, shard

ALPHABETS = {"text": "a\0\1\u00c0\u0100", "domain": "*a0z"}
TWO = Threshold.parse(2)


def rows(query, *data):
    size = query.scheme.index_size
    return np.array([list(row.ljust(size, b"\0")) for row in data], np.uint8)


@given(st.data(), st.sampled_from(list(ALPHABETS)), st.integers(1, 4), st.integers(1, 8))
def test_skipping_finds_a_plain_count_within_the_stated_width(data, encoding, threshold, stride):
    pool = data.draw(st.lists(st.text(ALPHABETS[encoding], max_size=4), min_size=1, max_size=6))
    strings = data.draw(st.lists(st.sampled_from(pool), min_size=1, max_size=30))
    query = over(threshold, encoding=encoding, stride=stride, padding="skip")
    longest = max(map(query.encoder.size, strings))
    query = replace(query, max_bytes=longest + data.draw(st.integers(0, 3)))
    hits, steps = search_plainly(query, query.measure(strings)[0])
    assert {hit.value: hit.count for hit in hits} == heavy(strings, threshold)
    assert {step.param.level for step in steps} <= set(query.levels)
    assert not hits or steps[-1].param.level == query.scheme.bits - 1
    widths = tuple(len(step.param.array) for step in steps)
    assert widths == query.forecast(Counter(strings)).widths
    assert max(widths) <= query.width(len(strings))


@settings(max_examples=15)
@given(st.data(), st.sampled_from(list(ALPHABETS)), st.sampled_from([1, 2, 3, 8]))
def test_both_protocols_with_and_without_skipping_count_and_reject_alike(data, encoding, stride):
    strings = st.text(ALPHABETS[encoding].replace("\1", ""), max_size=1)
    popular = data.draw(strings)
    votes = [popular] * 6 + data.draw(st.lists(strings, max_size=12))
    plain = over(6, encoding=encoding, max_bytes=3, stride=stride)
    vdaf, index = Vdaf.of(plain.scheme), plain.measure([popular])[0].tobytes()
    names = data.draw(st.lists(st.sampled_from(list(cheats.CHEATS)), max_size=2))
    forged = [cheats.CHEATS[name](vdaf, CTX, index) for name in names if name != "two_votes"]
    # The skipping search verifies the first and the last level, and those down to the string's end.
    level = data.draw(st.sampled_from([n for n in plain.levels if n < 6 or n in (stride - 1, 31)]))
    forged.append(cheats.late_failure(vdaf, CTX, index, level))
    reports = shard(plain, *plain.measure(votes)), cheats.rows(forged)

    results = [
        collect(query, *reports, protocol=protocol)
        for query in (plain, replace(plain, padding="skip"))
        for protocol in (1, 2)
    ]
    live = {summary.level: summary.live for summary in results[0].levels}
    for result in results:
        assert (result.counts, result.rejected) == (heavy(votes, 6), len(forged))
        assert all(summary.live == live[summary.level] for summary in result.levels)


def test_a_report_that_is_wrong_only_in_skipped_padding_still_has_one_vote():
    query = over(2, max_bytes=3, padding="skip")
    forged = cheats.late_failure(Vdaf.of(query.scheme), CTX, b"a\1\0\0", 20)
    result = collect(query, shard(query, *query.measure(["a"] * 2)), cheats.rows([forged]))
    assert (result.counts, result.rejected) == ({"a": 3}, 0)


@pytest.mark.parametrize(("encoding", "counted"), [("text", 24), ("domain", 18)])
def test_no_level_is_counted_between_the_longest_heavy_strings_end_and_the_last(encoding, counted):
    strings = ["ab", "ab", "", "", "c", "c", "light" * 4]
    result = poplar.heavy_hitters(strings, 2, encoding=encoding, max_bytes=20)
    assert result.counts == {"ab": 2, "": 2, "c": 2}
    assert [level.level for level in result.levels] == [*range(counted), 167]
    assert result.levels[-1].candidates == 3


@given(st.text(max_size=5))
def test_only_a_string_with_u0001_changes_its_row(value):
    plain, skipping = over(1, max_bytes=60), over(1, max_bytes=60, padding="skip")
    before, after = (query.measure([value])[0].tobytes() for query in (plain, skipping))
    assert (before == after) == ("\1" not in value)
    assert after.count(1) == 1
    assert skipping.encoder.unpack(after) == plain.validate(value)


def test_a_liars_leaf_is_marked_or_missed_and_never_taken_for_a_string():
    query = over(2, max_bytes=3, padding="skip")
    liars = rows(query, b"\xff\1", b"a\1b\1", b"ok\1\7", b"abcd", b"ab\1\1")
    honest = query.measure(["a\1b", "ok"] * 3)
    result = collect(query, shard(query, *honest), shard(query, np.repeat(liars, 2, axis=0)))
    assert result.counts == {"a\1b": 3, "ok": 3, r"<invalid \xff\x01>": 2, "<invalid abcd>": 2}
    assert query.encoder.unpack(b"a\1b\1") is None


def test_prefixes_that_end_on_every_level_do_not_push_an_honest_string_out():
    """As liars could bring about, by voting on another path on each level."""
    query = over(10, max_bytes=9, stride=8, padding="skip")
    search, answer, widths = query.search(30, bytes(32)), None, []
    with pytest.raises(StopIteration) as end:
        while True:
            leaves = search.send(answer).param.prefixes
            widths.append(len(leaves))
            lies = [b"x" * (len(leaves[0]) - 1) + last for last in (b"x", b"\1")]
            honest = b"a\1".ljust(10, b"\0")[: len(leaves[0])]
            answer = [10 * (leaf == honest) + 11 * (leaf in lies) for leaf in leaves]
    assert "a" in [hit.value for hit in end.value.value]
    assert 256 + query.most_kept(30) < widths[-1] <= query.width(30)


@pytest.mark.parametrize(
    ("settings", "skips"),
    [
        ({"threshold": TWO}, True),
        ({"threshold": TWO, "encoding": "domain"}, True),
        ({"threshold": TWO, "privacy": Privacy(1, 1e-9, "laplace")}, True),
        ({"threshold": TWO, "encoding": "hex"}, False),
        ({"threshold": TWO, "long_strings": "payload"}, False),
        ({"threshold": TWO, "long_strings": "coded"}, False),
        ({"candidates": ("a",)}, False),
    ],
)
def test_a_new_task_skips_where_it_can_and_no_other_does(settings, skips):
    query = new_query(**settings)
    assert ("padding" in query.to_dict()) == skips
    assert read_query(query.to_dict()) == query
    assert "padding" not in make_query(**settings).to_dict()
    if not skips:
        with pytest.raises(poplar.InputError, match="padding"):
            make_query(**settings, padding="skip")


def test_one_long_string_among_short_heavy_ones_is_no_reason_for_the_payload_scheme():
    strings = [f"{n}" for n in range(100)] * 2 + ["x" * 100]
    assert prepare(strings, threshold=2).query.long_strings is None
    assert prepare(strings, threshold=2, compatible=True).query.long_strings == "payload"
    assert prepare([s * 50 for s in strings[:200]], threshold=2).query.long_strings == "payload"
