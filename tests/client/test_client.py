import asyncio
import subprocess
import sys
import threading
import time
import tomllib
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest

from poplar import (
    Client,
    DecodeError,
    InputError,
    PoplarError,
    ProtocolError,
    RefusedError,
    TooLongError,
    UnavailableError,
)
from poplar.client import bulk, sender
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank
from poplar.task import dap, hpke
from poplar.task.dap import ReportError
from tests.client.scripted import Answer, Pair


@pytest.fixture
def pair(tmp_path):
    with Pair(tmp_path) as pair:
        yield pair


@pytest.fixture
def small_requests(monkeypatch):
    monkeypatch.setattr(sender, "_BODY_SIZE", 10_000)


def new_key(old, same_id=False):
    keys = iter(hpke.KeyPair.generate, None)
    return next(key for key in keys if (key.config.id == old.config.id) == same_id)


def test_a_client_sends_one_message_and_asks_the_helper_only_for_its_key(pair, monkeypatch):
    monkeypatch.setattr(sender, "_HELPER_KEY_LIFETIME", 600)
    client = Client(str(pair.path), token="letmein")
    client.submit("a")
    client.submit("bcd")
    assert pair.count("a", "bcd", "b") == [1, 1, 0]
    assert [r.method for r in pair.leader.requests] == ["GET", "POST", "POST"]
    assert [r.path for r in pair.helper.requests] == ["/hpke_config"]
    assert pair.uploads[0].headers["Content-Type"] == "application/ppm-dap;message=upload-req"
    assert pair.uploads[0].headers["Authorization"] == "Bearer letmein"
    assert "Authorization" not in pair.helper.requests[0].headers
    assert "letmein" not in repr(client)


def test_many_strings_go_in_few_requests(pair, small_requests):
    assert Client(pair.path).submit_many("ab"[n % 3 == 0] for n in range(15)) == 15
    assert pair.count("a", "b") == [10, 5]
    assert 1 < len(pair.uploads) < 8


def test_a_bad_value_stops_everything_before_any_request(pair):
    client = Client(pair.path)
    with pytest.raises(InputError, match=r"values\[2\].*nothing was sent"):
        client.submit_many(["a", "b", "too long"])
    for call, value in (
        (client.submit, "too long"),
        (client.submit, b"a"),
        (client.submit, None),
        (client.report, "\ud800"),
        (client.submit_many, "abc"),
        (client.submit_many, 5),
        (client.upload, "text"),
    ):
        with pytest.raises(InputError):
            call(value)
    with pytest.raises(DecodeError):
        client.upload(b"not a report")
    assert client.submit_many([]) == 0
    assert pair.leader.requests == pair.helper.requests == []


def test_a_report_as_bytes_counts_once_however_often_it_is_sent(pair):
    client = Client(pair.path)
    first, second = client.report("a"), client.report("a")
    assert pair.uploads == []
    assert dap.decode_reports(first)[0].metadata.time * 3600 == pytest.approx(time.time(), abs=3660)
    client.upload(first)
    Client(pair.path).upload(first + second)
    assert pair.count("a") == [2]


def test_a_lost_answer_is_retried_with_the_same_bytes(pair):
    pair.after_storing = lambda answer: answer if len(pair.uploads) > 2 else None
    Client(pair.path).submit("a")
    assert len(pair.uploads) == 3 and len({request.body for request in pair.uploads}) == 1
    assert pair.count("a") == [1]


@pytest.mark.parametrize("same_id", [False, True])
def test_a_new_leader_key_is_fetched(pair, same_id):
    client = Client(pair.path)
    client.submit("a")
    pair.keys[0] = new_key(pair.keys[0], same_id)
    client.submit("b")
    assert pair.count("a", "b") == [1, 1]


def test_a_day_old_leader_key_is_renewed_before_a_report_is_refused(pair, monkeypatch):
    client, later = Client(pair.path), time.time() + 86_500
    client.submit("a")
    pair.keys[0] = new_key(pair.keys[0])
    monkeypatch.setattr(time, "time", lambda: later)
    client.submit("b")
    assert len(pair.uploads) == 2 and pair.count("a", "b") == [1, 1]


def test_a_key_that_changes_after_a_lost_answer_does_not_count_twice(pair):
    def lose_the_first(answer):
        if len(pair.uploads) > 1:
            return answer
        pair.keys[0] = new_key(pair.keys[0])
        return None

    pair.after_storing = lose_the_first
    Client(pair.path).submit("a")
    assert len(pair.uploads) == 3 and pair.count("a") == [1]


@pytest.mark.parametrize(
    ("error", "cause", "tries"),
    [
        (ReportError.OUTDATED_CONFIG, "outdated_config", 2),
        (ReportError.REPORT_TOO_EARLY, "clock", 1),
    ],
)
def test_a_refused_report_is_an_error_with_the_cause(pair, error, cause, tries):
    pair.after_storing = lambda _: Answer(body=dap.encode_errors([(*pair.stored, error)]))
    with pytest.raises(ProtocolError, match=cause):
        Client(pair.path).submit("a")
    assert len(pair.uploads) == tries


@pytest.mark.parametrize("body", [b"OK", bytes(16) + b"\x02", b"<html>" * 20])
def test_an_answer_that_is_not_daps_is_no_success(pair, body):
    pair.after_storing = lambda _: Answer(body=body)
    with pytest.raises(ProtocolError, match="the leader at"):
        Client(pair.path, timeout=0).submit("a")


def test_a_url_that_is_no_aggregator_is_named(pair):
    pair.helper.script = [Answer(body=b"<html>")]
    with pytest.raises(ProtocolError, match=r"the helper at .* did not answer as an aggregator"):
        Client(pair.path, timeout=0).submit("a")


def test_an_old_key_is_renewed_and_serves_while_the_helper_is_down(pair, monkeypatch):
    monkeypatch.setattr(sender, "_HELPER_KEY_LIFETIME", -1)
    client = Client(pair.path)
    client.report("a")
    pair.keys[1] = new_key(pair.keys[1])
    client.submit("a")
    pair.helper.script = [Answer(503)]
    client.submit("a")
    assert pair.helper.script == [] and pair.count("a") == [2]


def test_a_failure_in_bulk_says_how_many_were_stored(pair, small_requests):
    pair.after_storing = lambda answer: answer if len(pair.uploads) < 2 else Answer(503)
    with pytest.raises(PoplarError) as caught:
        Client(pair.path, timeout=0).submit_many(["a"] * 20)
    assert f"the first {len(dap.decode_reports(pair.uploads[0].body))} of 20" in str(caught.value)


def test_one_client_serves_a_running_event_loop_and_threads(pair):
    client = Client(pair.path)

    async def application():
        client.submit("a")
        await asyncio.to_thread(client.submit, "a")

    asyncio.run(application())
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(client.submit, "b" * 8))
    assert pair.count("a", "b") == [2, 8]


def test_a_forked_client_draws_fresh_randomness_and_never_loads_the_server(pair):
    program = """if True:
        import os, sys, poplar
        client = poplar.Client(sys.argv[1])
        client.submit("a")
        child = os.fork()
        client.submit("a")
        if child:
            assert os.waitpid(child, 0)[1] == 0
            print(*sys.modules)
    """
    command = [sys.executable, "-c", program, pair.path]
    modules = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert "poplar.client.client" in modules
    assert not {"aiohttp", "sqlite3", "prometheus_client", "opendp", "ray", "click"} & set(modules)
    assert pair.count("a") == [3]
    reports = [report for report, _ in pair.stored.values()]
    assert (
        len({r.leader.enc for r in reports}) == len({bytes(r.public_share) for r in reports}) == 3
    )


@pytest.mark.parametrize("processes", [1, 2])
def test_a_broken_bulk_run_resumes_without_counting_twice(pair, processes):
    values = ["ab"[n % 4 == 0] for n in range(60)]
    uploader = sender.Sender(pair.task, None, 0)
    uploader.chunk = 5
    pair.after_storing = lambda answer: answer if len(pair.uploads) <= 4 else None
    run = bulk.Run(60)
    with pytest.raises(PoplarError, match="broke off"):
        bulk.upload(uploader, values, run, processes, lambda: None)
    assert run.stored < len(pair.stored) < 60

    pair.after_storing = lambda answer: answer
    run, seen = bulk.Run.decode(run.encode(), 60), []
    bulk.upload(uploader, values, run, processes, lambda: seen.append(run.stored))
    assert seen[-1] == 60 and pair.count("a", "b") == [45, 15]


def test_a_resume_code_fits_only_its_own_run():
    assert bulk.Run(5).ids(0, 2) != bulk.Run(5).ids(0, 2)
    with pytest.raises(InputError, match="is for 5 strings"):
        bulk.Run.decode(bulk.Run(5).encode(), 6)
    with pytest.raises(InputError, match="not a code"):
        bulk.Run.decode("nonsense", 6)


@pytest.mark.parametrize("refusal", [Answer(413, b"<html>"), None], ids=["413", "closed"])
@pytest.mark.parametrize("call", ["submit_many", "upload"])
def test_requests_shrink_to_a_proxys_limit(tmp_path, refusal, call):
    with Pair(tmp_path, max_bytes=255) as pair:
        pair.leader.body_limit, pair.leader.too_large = 1 << 20, refusal
        client, values = Client(pair.path, timeout=0), ["a"] * 40
        for _ in range(2):
            given = b"".join(map(client.report, values)) if call == "upload" else values
            getattr(client, call)(given)
    assert len(pair.stored) == 80 and pair.leader.turned_away == 2


def test_a_limit_below_one_report_is_named(pair):
    pair.leader.body_limit = 100
    with pytest.raises(PoplarError, match=f"413.* one report, of {pair.task.report_size:,} bytes"):
        Client(pair.path).submit_many(["a"] * 3)


def test_a_garbled_key_or_acknowledgement_is_asked_for_again(pair):
    pair.helper.script = [Answer(body=b"\0")]
    pair.after_storing = lambda answer: answer if len(pair.uploads) > 1 else Answer(body=b"OK")
    Client(pair.path).submit("a")
    assert len(pair.uploads) == 2 and pair.count("a") == [1]


def test_a_helper_that_comes_back_with_a_new_key_loses_no_later_report(pair, monkeypatch):
    client = Client(pair.path)
    client.report("a")
    later = time.time() + 61
    monkeypatch.setattr(time, "time", lambda: later)
    pair.helper.script = [Answer(503)]
    client.report("a")
    pair.keys[1] = new_key(pair.keys[1])
    client.submit("a")
    assert pair.helper.script == [] and pair.count("a") == [1]
    assert pair.helper.requests[-1].headers["Cache-Control"] == "no-cache"


def test_frozen_servers_hold_a_client_little_longer_than_its_timeout(pair, monkeypatch):
    monkeypatch.setattr(sender, "_HELPER_KEY_LIFETIME", -1)
    client, thaw = Client(pair.path, timeout=0.5), threading.Event()
    client.report("a")
    pair.leader.default = pair.helper.default = lambda _: thaw.wait(30) and None
    start = time.monotonic()
    try:
        with pytest.raises(PoplarError, match="did not answer in time"):
            client.submit("a")
        client.report("a")
    finally:
        thaw.set()
    assert time.monotonic() - start < 4 and len(pair.helper.requests) == 2


def test_a_tasks_text_does_for_its_path(pair):
    text = pair.path.read_text()
    for given in (text, "\ufeff" + text.replace("\n", "\r\n")):
        Client(given).submit("a")
    odd = pair.path.rename(pair.path.with_name("a = b\n.toml"))
    Client(str(odd)).submit("a")
    assert pair.count("a") == [3]


def test_no_error_repeats_a_text_that_was_given_as_the_task(pair):
    text = pair.path.with_name("leader.toml").read_text()
    secrets = tomllib.loads(text)["secrets"].values()
    as_client = text.replace('role = "leader"', 'role = "client"')
    lines = [line for line in text.split("\n") if any(secret in line for secret in secrets)]
    for given in (text, text[:-9], as_client, text.replace("\n", "\\n"), text.encode(), *lines):
        with pytest.raises(InputError) as caught:
            Client(given)
        shown = "".join(traceback.format_exception(caught.value))
        assert len(str(caught.value)) < 200 and not any(s[:12] in shown for s in secrets)
    with pytest.raises(InputError, match=r"the task's text: .* leader's file; use task\.toml"):
        Client(text)


def test_fields_and_weights_go_with_every_call(tmp_path):
    query = new_query(threshold=Threshold.parse(1), max_bytes=3, by=("c:2",), max_weight=5)
    with Pair(tmp_path, query=query) as pair:
        client, german = Client(pair.path), query.vote("a", {"c": "DE"}, 5)
        client.submit("a", by={"c": "DE"}, weight=5)
        client.upload(client.report("a", by={"c": "DE"}, weight=9))
        many = [{"value": "a", "weight": 5}, {"value": "a", "weight": 0}, german, Blank.TOO_LONG]
        assert client.submit_many(many) == 4
        for bad in ({"weight": 5}, {"value": "a", "weight": -1}, {"value": "a", "wait": 5}):
            with pytest.raises(InputError, match=r"values\[1\].*nothing was sent"):
                client.submit_many([german, bad])
    assert pair.count(german, "a", Blank.NOTHING, Blank.TOO_LONG) == [3, 1, 1, 1]


@pytest.mark.parametrize("call", [Client.submit, lambda client, value: client.submit_many([value])])
def test_each_cause_of_failure_has_a_public_class(pair, call):
    client = Client(pair.path, timeout=0)
    with pytest.raises(TooLongError):
        call(client, "too long")
    expired = ReportError.TASK_EXPIRED
    pair.after_storing = lambda _: Answer(body=dap.encode_errors([(*pair.stored, expired)]))
    with pytest.raises(RefusedError) as refused:
        call(client, "a")
    assert (refused.value.status, refused.value.reason) == (200, "task_expired")
    pair.leader.script = [Answer(401), Answer(503, headers={"Retry-After": "7"})]
    with pytest.raises(RefusedError) as refused:
        call(client, "a")
    assert (refused.value.status, refused.value.reason) == (401, None)
    with pytest.raises(UnavailableError) as away:
        call(client, "a")
    assert away.value.retry_after == 7
