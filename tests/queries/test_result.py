import json
from dataclasses import replace
from pathlib import Path

import pytest

from poplar import DecodeError, Result
from poplar.queries.kinds import make_query
from poplar.queries.steps import Hit, LevelSummary, Outcome
from poplar.queries.threshold import Threshold

FAULTS = sorted((Path(__file__).parents[1] / "fuzz/faults/answers").iterdir())
NOISE = {"epsilon": 1.0, "delta": 1e-9, "noise": "gaussian", "scale": 2.0, "error": 9}
ORIGIN = {"task": "abc", "batch": 7, "closed": "2026-03-01T12:00:00Z", "dropped": 30}
ORIGIN["window"] = {"start": "2026-02-28T00:00:00Z", "end": "2026-03-01T00:00:00Z"}
OUTCOME = Outcome([Hit("oak", 20)], 100, 1, 18, [LevelSummary(0, 2, 1, 99)])
QUERY = make_query(threshold=Threshold.parse("1%"))
LOCAL = Result.of(QUERY, OUTCOME, {})
COLLECTED = replace(LOCAL, **ORIGIN)


def test_the_threshold_follows_from_the_basis():
    result = Result.of(QUERY, OUTCOME, {}, basis=900)
    assert (LOCAL.threshold, result.threshold, result.reports) == (1, 9, 100)


def test_the_origin_and_the_drops_are_in_the_json_and_read_back():
    document = json.loads(json.dumps(COLLECTED.to_dict()))
    assert document.items() >= ORIGIN.items()
    assert Result.from_dict(document) == COLLECTED


def test_json_without_an_origin_reads_back():
    document = {name: value for name, value in LOCAL.to_dict().items() if name not in ORIGIN}
    assert Result.from_dict(document) == LOCAL


def test_unknown_members_are_ignored_everywhere():
    noisy = replace(LOCAL, guarantee=dict(NOISE))
    document = json.loads(json.dumps(noisy.to_dict()))
    for part in (document, document["privacy"], document["results"][0], document["levels"][0]):
        part["later"] = float("inf")
    assert Result.from_dict(document) == noisy


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.name)
def test_every_kept_fault_is_refused(fault):
    with pytest.raises(DecodeError):
        Result.from_dict(json.loads(fault.read_bytes()[1:])["result"])


@pytest.mark.parametrize(
    "change",
    [
        {"closed": "yesterday"},
        {"window": {"start": "2026-02-28T00:00:00Z"}},
        {"dropped": -1},
        {"batch": True},
        {"task": "\ud800"},
        {"threshold": 10**400},
        {"seconds": {"\ud800": 1.0}},
        {"seconds": {"shard": float("inf")}},
        {"results": [{"value": "\ud800", "count": 1}]},
        {"results": [{"value": "a", "count": -(10**400)}]},
        {"privacy": NOISE | {"band": [1]}},
        {"privacy": NOISE | {"error": 10**400}},
    ],
)
def test_a_member_that_could_not_be_printed_is_refused(change):
    with pytest.raises(DecodeError):
        Result.from_dict(COLLECTED.to_dict() | change)


def test_only_a_collected_exact_result_warns_of_a_low_threshold():
    (warning,) = replace(COLLECTED, threshold=9).to_dict()["warnings"]
    assert "threshold was 9" in warning and "--min-batch" in warning
    for change in ({"threshold": 10}, {"threshold": None}, {"guarantee": NOISE}, {"task": None}):
        assert replace(COLLECTED, **change).warnings == []
