import hashlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import InputError, Result
from poplar.privacy.calibration import Privacy
from poplar.queries import prefix_sets
from poplar.queries.encodings import TERMINATED
from poplar.queries.heavy_hitters import CHOSEN_WIDTH
from poplar.queries.kinds import make_query, new_query, read_query
from poplar.queries.steps import Outcome
from poplar.queries.threshold import Threshold
from tests.queries.runs import search_plainly
from tests.queries.strings import STRINGS

PRIVACY = Privacy(1.22, 2**-40)


def gentle(threshold="auto", privacy=PRIVACY, **settings):
    return new_query(threshold=Threshold.parse(threshold), privacy=privacy, **settings)


def apart(counts, size):
    """Strings of one size that part in their first two characters."""
    names = [
        f"{chr(40 + at % 80)}{chr(40 + at // 80)}".ljust(size, "x") for at in range(len(counts))
    ]
    return Counter(dict(zip(names, counts, strict=True)))


def test_only_a_new_task_with_gaussian_noise_takes_it():
    assert read_query(gentle().to_dict()) == gentle()
    assert (gentle().to_dict()["pruning"], gentle().to_dict()["threshold"]) == ("gentle", "auto")
    released = make_query(threshold=Threshold.parse(2000), privacy=PRIVACY, max_bytes=2)
    for query in (released, gentle(10**6, replace(PRIVACY, noise="laplace"), max_bytes=2)):
        assert "pruning" not in query.to_dict() and query.stride == 1
        hits, _ = query.simulate(Counter(ab=2 * 10**6))
        rows = Result.of(query, Outcome(hits, 2 * 10**6, 0, 0, []), {}).to_dict()["results"]
        assert [row.keys() for row in rows] == [{"value", "count"}]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise": "laplace"}, "for Gaussian noise"),
        ({"pruning": "rough"}, "one of gentle"),
        ({"pruning": None}, "auto follows from the noise"),
        ({"hash_bits": 64}, "no use for the setting 'hash_bits'"),
        ({"padding": None, "long_strings": "coded", "hash_bits": 60}, "multiple of 8"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        read_query(gentle().to_dict() | change)


def test_the_figures_that_both_aggregators_must_share_do_not_move():
    query = gentle()
    pruning = query.make_pruning(10**6)
    assert (query.stride, pruning.threshold, pruning.cut, pruning.most) == (4, 203, 150, 9862)
    assert query.spends() == [8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64]
    scales = [float(query.mechanism(1).spending(n).scale) for n in (1, 8, 64)]
    assert scales == [47.9, 17.0, 5.99]
    assert gentle(long_strings="coded", max_bytes=1023).cutoff(10**6) == 14_672


@pytest.mark.parametrize(
    ("settings", "digest"),
    [
        ({}, "11a29159fd6e8543"),
        ({"blanks": None}, "3054d6593f2e88eb"),
        ({"by": ("os:1", "ms=1,2")}, "9aaed4d504224779"),
        ({"encoding": "domain"}, "840b1928fa2837dd"),
        ({"long_strings": "coded"}, "25a10dfa6da34dce"),
        ({"threshold": 300, "privacy": None}, "74dea2774d58e82d"),
    ],
    ids=str,
)
def test_a_stored_task_keeps_its_fingerprint_and_its_steps(settings, digest):
    """The two aggregators upgrade at different times, and must still derive the same steps."""
    query = gentle(max_bytes=5, **settings)
    votes = query.plain_counts(Counter({"": 9000, "ab": 9000, "abcde": 9000}), 0)
    search, answer, seen = (
        query.search(27_000, bytes(32)),
        None,
        hashlib.sha256(query.fingerprint()),
    )
    with pytest.raises(StopIteration):
        while True:
            step = search.send(answer)
            seen.update(step.param.encode() + str(step.spends.tolist()).encode())
            # In place of noise: a few prefixes that nobody holds pass the cut.
            answer = votes.count(step.param) + np.arange(len(step.spends)) * 37 % 100
    assert seen.hexdigest()[:16] == digest


@pytest.mark.parametrize("settings", [{}, {"stride": 8}, {"long_strings": "coded"}], ids=str)
@pytest.mark.parametrize("reports", [10**5, 10**10])
def test_auto_is_the_lowest_threshold_that_the_noise_and_the_cap_allow(settings, reports):
    query = gentle(**settings)
    cutoff = query.cutoff(reports)
    query.check_batch(reports)
    assert replace(query, threshold=Threshold.parse(cutoff)).suits(reports)
    assert not replace(query, threshold=Threshold.parse(cutoff - 1)).suits(reports)


@pytest.mark.parametrize("scheme", [None, "coded"])
def test_the_remedy_for_a_refused_batch_works(scheme):
    with pytest.raises(InputError, match="with at least as many reports") as error:
        gentle(50, long_strings=scheme).check_batch(10**6)
    least = int(str(error.value).split("a threshold of ")[1].split(", ")[0].replace(",", ""))
    gentle(least, long_strings=scheme).check_batch(10**6)
    share = gentle("1%", long_strings=scheme, stride=4)
    with pytest.raises(InputError, match=f"at least {share.fewest_reports(1):,} reports"):
        share.check_batch(share.fewest_reports(1) - 1)
    share.check_batch(share.fewest_reports(1))


@pytest.mark.parametrize(
    ("threshold", "settings", "stride"),
    [
        ("auto", {}, 4),
        ("auto", {"stride": 1}, 1),
        ("auto", {"encoding": "domain"}, 6),
        (300, {"reports": 10**8}, 2),
        ("1.5%", {"long_strings": "coded", "max_bytes": 1023}, 4),
        ("1.1%", {"long_strings": "coded", "max_bytes": 1023}, 8),
    ],
)
def test_a_stride_is_chosen_within_the_cap(threshold, settings, stride):
    query, reports = gentle(threshold, **settings), settings.get("reports", 10**6)
    assert query.stride == stride
    assert query.inner_width(reports) <= CHOSEN_WIDTH
    query.check_batch(reports)


@given(st.data(), st.sampled_from(list(TERMINATED)), st.integers(1, 8), st.integers(0, 2))
def test_no_prefix_of_a_string_is_left_out(data, name, stride, room):
    encoding = TERMINATED[name]
    value = encoding.canonical(data.draw(STRINGS[name]))
    row = encoding.pack([value], encoding.size(value) + 1 + room)
    start, bits = 0, 8 * row.size
    for length in prefix_sets.schedule(0, bits, stride):
        prefix = prefix_sets.cut(row, length)
        assert encoding.possible(prefix, start, length, bits).all()
        if encoding.ended(prefix, start, length).all():
            assert (prefix_sets.pad(prefix, row.size) == row).all()
            break
        start = length


@pytest.mark.parametrize(
    ("encoding", "stride", "value", "widths"),
    [("text", 8, "\u00e9", (1, 182, 64, 1)), ("domain", 6, "a", (1, 42, 41, 1))],
)
def test_candidates_that_start_no_string_are_left_out(encoding, stride, value, widths):
    query = gentle(2000, encoding=encoding, stride=stride, max_bytes=2)
    assert query.simulate(Counter({value: 3000}))[1].widths == widths


@pytest.mark.parametrize("threshold", ["auto", 1000])
def test_the_band_holds_against_the_worst_noise_within_the_bounds(threshold):
    query = gentle(threshold, max_bytes=2, blanks=None)
    low, high = query.guarantee(5000)["band"]
    pruning, mechanism = query.make_pruning(5000), query.mechanism(5000)

    def found(holders, sign):
        spends = [1] * (len(query.levels) - 1) + [pruning.final_spend(len(query.levels) - 1)]
        errors = (sign * mechanism.spending(spend).error for spend in spends)
        indices, _ = query.measure(["ab"] * holders + ["c"] * (5000 - holders))
        hits, _ = search_plainly(query, indices, noise=lambda n: n + next(errors) * (n == holders))
        return "ab" in [hit.value for hit in hits]

    assert found(high, -1) and not found(low - 1, 1)
    if threshold != "auto":
        assert not found(high - 1, -1) and found(low, 1)


def test_strings_above_the_band_are_found_in_a_crowd_and_none_below_it():
    query = gentle(400, max_bytes=6)
    low, high = query.guarantee(200_000)["band"]
    tally = apart([high] * 40 + [low - 1] * 300 + [400] * 200, 6)
    tally["~"] = 200_000 - tally.total()
    assert low > 1 and tally["~"] > 0
    for seed in range(5):
        values = {hit.value for hit in query.simulate(tally, seed)[0]}
        assert {value for value, n in tally.items() if n >= high} <= values
        assert all(tally[value] >= low for value in values)


@pytest.mark.parametrize("size", [2, 16, 31])
def test_a_rows_error_is_the_same_number_of_deviations_whatever_its_length(size):
    query, tally = gentle(), apart([2000] * 1000, size)
    hits, _ = query.simulate(tally)
    (error,) = {hit.error for hit in hits}
    misses = np.array([hit.count - 2000 for hit in hits])
    assert len(hits) == 1000 and abs(misses).max() <= error <= query.guarantee(1)["error"]
    # A chance of 2^-50 lies at 8.4 deviations.
    assert error / misses.std() == pytest.approx(8.4, rel=0.08)


@pytest.mark.parametrize("stride", [4, 8])
def test_the_holders_needed_for_a_string_of_the_full_size_are_as_simulated(stride):
    query = gentle(stride=stride, encoding="hex", max_bytes=15)
    generator, holders = np.random.default_rng(1), query.holders_needed(10**5)
    tally = Counter({generator.bytes(15).hex(): holders for _ in range(400)})
    hits, _ = query.simulate(tally)
    assert {hit.value for hit in hits} <= tally.keys()
    assert 0.85 < len(hits) / 400 < 0.96


def test_a_kilobyte_comes_back_from_the_coded_scheme_at_the_lowest_threshold():
    query = gentle(long_strings="coded", max_bytes=1023)
    tally = apart([query.cutoff(10**6) + 500] * 6, 1000)
    assert query.scheme.bits == 64 + 8 + 8 * 171
    assert {hit.value for hit in query.simulate(tally)[0]} == tally.keys()
