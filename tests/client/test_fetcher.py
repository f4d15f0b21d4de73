import json
from dataclasses import replace

import pytest

from poplar import PoplarError, ProtocolError, heavy_hitters
from poplar.client.fetcher import Fetcher
from poplar.queries.kinds import make_query
from poplar.task import files
from tests.client.scripted import Answer, Server


@pytest.fixture(scope="module")
def result():
    return heavy_hitters(["a", "a", "b"], threshold=2)


@pytest.fixture
def leader():
    with Server(lambda _: Answer(204)) as server:
        yield server


@pytest.fixture
def collector(tmp_path, leader):
    files.create(
        tmp_path, leader=leader.url, helper=leader.url + "/h", query=make_query(hidden=True)
    )
    return Fetcher(files.load_collector(tmp_path / "collector.toml"), 30)


def batch(state, **fields):
    usual = {"id": 3, "reports": 3, "level": 0, "progress": 0, "stalled": False, "error": None}
    return Answer(body=json.dumps(usual | {"state": state} | fields).encode())


def calls(server):
    return [f"{r.method} {r.path.split('/', 3)[3]}" for r in server.requests]


def test_a_collection_outlasts_the_leaders_absence(leader, collector, result):
    done = batch("done", result=result.to_dict())
    leader.script = [batch("closing"), None, Answer(503), batch("running", progress=0.5), done]
    seen = []
    found, fetched = collector.collect(None, lambda status: seen.append(status.progress))
    assert (found, fetched.batch, replace(fetched, task=None, batch=None)) == (3, 3, result)
    assert seen == [0, 0.5]
    assert calls(leader) == ["POST collections"] + ["GET collections/3?wait=1"] * 4


def test_a_named_batch_closes_no_new_one(leader, collector, result):
    leader.script = [batch("done", result=result.to_dict())]
    assert collector.collect(3, print)[1].counts == {"a": 2}
    assert calls(leader) == ["GET collections/3"]


@pytest.mark.parametrize("state", ["aborted", "refused"])
def test_a_failed_batch_is_reported_and_makes_way_for_the_next(leader, collector, state):
    leader.script = [batch(state, error="the\x1bcause")]
    with pytest.raises(ProtocolError, match=f"batch 3 was {state}: the cause"):
        collector.collect(None, print)
    assert calls(leader)[-1] == "POST collections/3/ack"


def test_a_stalled_batch_is_reported_and_kept(leader, collector):
    leader.script = [batch("running", stalled=True, error="the disk is full")]
    with pytest.raises(PoplarError, match="held up: the disk is full"):
        collector.collect(None, print)
    assert calls(leader) == ["POST collections"]


@pytest.mark.parametrize(
    "answer",
    [
        Answer(body=b"<html>"),
        Answer(body=b"[]"),
        batch("done"),
        batch("done", result={}),
        batch("running", id="../x"),
        batch("done", result=None),
    ],
)
def test_a_malformed_answer_is_a_protocol_error(tmp_path, leader, collector, answer):
    collector = Fetcher(files.load_collector(tmp_path / "collector.toml"), 0)
    leader.script = [answer, answer]
    with pytest.raises(ProtocolError):
        collector.collect(None, print)
    with pytest.raises(ProtocolError):
        collector.status()


def status(*batches, **fields):
    usual = {"pending": 0, "unforwarded": 0, "min_batch": 1, "helper_error": None}
    listed = [json.loads(each.body) for each in batches]
    return Answer(body=json.dumps(usual | {"batches": listed} | fields).encode())


def test_history_goes_past_the_listed_batches_and_changes_nothing(leader, collector, result):
    kept = {n: batch("done", id=n, result=result.to_dict()) for n in range(1, 41)}
    kept |= {1: batch("done", id=1, expired=True), 7: batch("aborted", id=7)}
    kept |= {9: Answer(404), "status": status(kept[40])}
    answers = {str(name): answer for name, answer in kept.items()}
    leader.default = lambda request: answers[request.path.rpartition("/")[2]]
    assert [each.batch for each in collector.history(2).results] == [39, 40]
    assert len(leader.requests) == 3
    results, without, _ = collector.history()
    assert [each.batch for each in results] == [n for n in range(2, 41) if n not in (7, 9)]
    assert [each.id for each in without] == [1, 7]
    assert {request.method for request in leader.requests} == {"GET"}


def test_history_does_not_take_a_task_that_is_gone_for_a_forgotten_batch(leader, collector):
    leader.script = [status(batch("done", id=1)), Answer(404, b'{"type": "unrecognizedTask"}')]
    with pytest.raises(ProtocolError, match="unrecognizedTask"):
        collector.history()


def test_an_expired_result_is_called_so(leader, collector):
    leader.script = [batch("done", expired=True)]
    with pytest.raises(PoplarError, match="batch 3 has expired"):
        collector.collect(3, print)


def test_a_released_leader_is_not_asked_to_abort_a_closing(leader, collector):
    leader.script = [status(batch("closing"))]
    with pytest.raises(PoplarError, match="upgrade the leader"):
        collector.abort()
    leader.script = [status(batch("running")), Answer(409), batch("done")]
    assert collector.abort().state == "done"
