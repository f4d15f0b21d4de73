from collections import Counter
from fractions import Fraction

import pytest

from poplar import InputError, Result
from poplar.errors import AbortError
from poplar.privacy.calibration import Privacy
from poplar.protocol.rules import Limits
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank, TooLongError
from tests.protocol.parties import Pair
from tests.queries.runs import collect, over, search_plainly, shard

BLANKS = [Blank.NOTHING] * 70 + [Blank.TOO_LONG] * 30


def new(threshold=40, **settings):
    threshold = None if "candidates" in settings else Threshold.parse(threshold)
    return new_query(threshold=threshold, **{"max_bytes": 4} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        *({"stride": stride} for stride in (1, 5, 8)),
        {"encoding": "domain"},
        {"encoding": "hex"},
        {"long_strings": "payload", "stride": 4},
        {"long_strings": "coded", "stride": 4},
        {"candidates": ("ff", "f8")},
        {"candidates": ("ff", "f8"), "encoding": "hex"},
        {"candidates": ("ff", "f8"), "max_bytes": 99},
    ],
    ids=str,
)
def test_blanks_are_counted_and_are_no_row(settings):
    query = new(**settings)
    result = collect(query, shard(query, *query.measure(["ff"] * 80 + BLANKS + ["f8"] * 60)))
    assert result.counts == {"ff": 80, "f8": 60}
    assert (result.blank, result.too_long, result.reports, result.rejected) == (100, 30, 240, 0)
    assert Result.from_dict(result.to_dict()) == result


@pytest.mark.parametrize("scheme", ["payload", "coded", "hash"])
def test_no_hash_lies_among_the_blanks(scheme):
    indices, _ = new(long_strings=scheme).measure([str(n) for n in range(300)])
    assert indices[:, 0].max() < 0x80


def test_the_branch_is_counted_first_and_followed_no_further():
    query = new(1)
    _, steps = search_plainly(query, query.measure([*BLANKS, "\U0010ffff"])[0])
    among = [[p.hex() for p in step.param.prefixes if p[0] >= 0xF8] for step in steps]
    assert among[:2] == [["f8"], ["fc"]] and not any(among[2:])
    assert len(steps[0].param.prefixes) == 1


@pytest.mark.parametrize("role", ["leader", "helper"])
def test_blanks_do_not_count_towards_the_minimum_batch(role):
    limits = Limits(10, Fraction(1))
    with Pair.of(new(2), ["a"] * 9 + BLANKS, limits=limits) as pair:
        honest = pair[role]
        pair.limits = Limits()  # The other side would go on.
        with pytest.raises(AbortError, match="only 9 of 109 reports are not blank"):
            pair.finish()
        assert honest.level == 4
    with Pair.of(new(2), ["a"] * 10 + BLANKS, limits=limits) as pair:
        pair.finish()
        assert pair[role].outcome.hits[0].count == 10


def test_under_noise_blanks_are_noised_and_no_minimum_is_asked_of_the_strings():
    query = new("auto", privacy=Privacy(1, 1e-6), max_bytes=1)
    with Pair.of(query, BLANKS * 2, limits=Limits(200, Fraction(1))) as pair:
        pair.finish()
        result = Result.of(query, pair["leader"].outcome, {})
    error = result.guarantee["blank_error"]
    assert abs(result.blank - 200) <= error and abs(result.too_long - 60) <= error
    assert not result.hits


def test_a_string_in_place_of_a_blank_moves_two_of_a_histograms_counts():
    query = new(candidates=("a",), privacy=Privacy(1, 1e-6), max_bytes=1)
    plain = new(candidates=("a",), privacy=Privacy(1, 1e-6), blanks=None)
    assert query.mechanism(1).scale / plain.mechanism(1).scale == pytest.approx(2**0.5, rel=0.01)
    assert (query.measure(["too long"])[0] == query.measure([Blank.TOO_LONG])[0]).all()


def test_a_released_task_takes_no_blank_and_a_long_string_is_told_apart():
    with pytest.raises(InputError, match="no blank"):
        over(2).measure([Blank.NOTHING])
    with pytest.raises(TooLongError):
        new().vote("too long")
    assert new().forecast(Counter(BLANKS)).widths == (1, 63)
