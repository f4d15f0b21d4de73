import json
from dataclasses import replace

import pytest

from poplar import DecodeError, InputError, Result
from poplar.cli.plan import plan
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import KINDS, make_query, read_query
from poplar.queries.steps import Hit, LevelSummary, Outcome
from tests.queries.runs import over

PRIVACY = Privacy(1.0, 1e-9)
QUERIES = [
    over(5),
    over("5%"),
    over(5, encoding="domain"),
    over(5, max_bytes=30),
    over(5, stride=2),
    over(5, long_strings="payload"),
    over(5, long_strings="coded"),
    over(5, privacy=PRIVACY),
    over(5, privacy=replace(PRIVACY, noise="laplace")),
    over(5, encoding="hex", raw_bits=13),
    make_query(candidates=("a", "b")),
    make_query(candidates=("a", "c")),
    make_query(candidates=("ab",)),
    make_query(candidates=("a", "b")).public(),
]


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_reads_back_from_its_table(query):
    assert read_query(json.loads(json.dumps(query.to_dict()))) == query


def test_the_command_line_offers_every_scheme():
    """It lists them itself, so that its help need not load NumPy."""
    (flag,) = (param for param in plan.params if "--long-strings" in param.opts)
    assert {None, *flag.type.choices} == {kind.long_strings for kind in KINDS}


def test_every_setting_changes_the_fingerprint():
    assert len({query.fingerprint() for query in QUERIES}) == len(QUERIES)


def test_two_spellings_of_one_query_have_one_fingerprint():
    assert over("0.1%").fingerprint() == over(0.001).fingerprint()
    ours, theirs = (
        make_query(candidates=c, encoding="domain") for c in (("b", "A", "a"), ("a", "B"))
    )
    assert ours.fingerprint() == theirs.fingerprint()


def test_the_public_form_says_nothing_of_the_set():
    small, large = (
        make_query(candidates=("zebra",)),
        make_query(candidates=("zebra", "x" * 31, "y")),
    )
    assert small.to_dict(public=True) == large.to_dict(public=True) == small.public().to_dict()
    assert "zebra" not in repr(small)
    assert (small.public().measure(["zebra"])[0] == small.measure(["zebra"])[0]).all()
    with pytest.raises(InputError, match="without the candidates"):
        small.public().search(10, bytes(32))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"epsilom": 1.0}, "unknown field `epsilom`"),
        ({"epsilon": 1.0}, "lacks the setting 'delta'"),
        ({"kind": "histogram"}, "takes none"),
        ({"kind": "median"}, "kind of query"),
        ({"kind": []}, "Expected `str`.*`kind`"),
        ({"candidates": "abc"}, "Expected `array.*`candidates`"),
        ({"candidates": ["abc"]}, "either a threshold or candidates"),
        ({"encoding": "utf-8"}, "text, hex, domain"),
        ({"stride": 0}, "from 1 to 8"),
        ({"stride": 9}, "from 1 to 8"),
        ({"max_bytes": "31"}, "Expected `int`.*`max_bytes`"),
        ({"max_bytes": -1}, "whole number"),
        ({"max_bytes": 8192}, "or the payload scheme"),
        ({"max_bytes": 4 * 2**20 + 1, "long_strings": "payload"}, "4,194,304"),
        ({"long_strings": "zip"}, "hash, coded, payload"),
        (
            {"long_strings": "payload", "epsilon": 1, "delta": 0.1, "noise": "gaussian"},
            "use the coded scheme",
        ),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        read_query(over(5).to_dict() | change)


def test_a_string_is_never_cut_short():
    with pytest.raises(InputError, match="takes 4 bytes, and the limit is 3"):
        over(1, max_bytes=3).measure(["abc", "ab\u00e9"])


@pytest.mark.parametrize("query", QUERIES)
def test_no_strings_give_no_rows(query):
    assert query.measure([])[0].shape == (0, query.scheme.index_size)


def test_a_batch_is_refused_if_a_stride_could_make_it_too_wide():
    over(1).check_batch(10**8)
    over("0.1%", stride=8).check_batch(10**8)
    with pytest.raises(InputError, match="lower the stride"):
        over(1, stride=8).check_batch(10**5)


def test_a_batch_is_refused_if_noise_could_reach_the_threshold():
    with pytest.raises(InputError, match="reports would do"):
        over("1%", privacy=PRIVACY).check_batch(10_000)
    over("1%", privacy=PRIVACY).check_batch(500_000)
    with pytest.raises(InputError, match="1/16 of the threshold"):
        over("1%", privacy=PRIVACY, long_strings="coded").check_batch(500_000)


def result():
    hits = [Hit("b", 2), Hit("<x>", 3, "bad"), Hit("a", 2), Hit("<x>", 1)]
    outcome = Outcome(hits, 9, 1, 18, [LevelSummary(0, 2, 1, 8)])
    return Result.of(over("10%", privacy=PRIVACY), outcome, {"aggregate": 1.5})


def test_results_go_by_falling_count_and_a_stand_in_yields_to_a_real_value():
    assert list(result().counts.items()) == [("<x>'", 3), ("a", 2), ("b", 2), ("<x>", 1)]


def test_a_result_reads_back_from_json():
    assert Result.from_dict(json.loads(json.dumps(result().to_dict()))) == result()


@pytest.mark.parametrize(
    "change",
    [{"results": None}, {"results": [{"value": 1, "count": 1}]}, {"bits": "8"}, {"levels": [{}]}],
)
def test_a_malformed_result_is_a_decode_error(change):
    with pytest.raises(DecodeError):
        Result.from_dict(result().to_dict() | change)
