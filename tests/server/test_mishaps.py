"""Ordinary mishaps: the task always has a way forward, and every report is accounted for."""

import json
import re
import shlex
import signal
import threading
import time
from collections import Counter
from dataclasses import asdict

import pytest

from poplar.client.fetcher import Fetcher, HeldUpError
from poplar.errors import ProtocolError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server.exchange import ANSWER, NO_ROOM
from poplar.task import dap, files
from tests.forks.python import PYTHON
from tests.server.harness import MAIN, Deployment, until
from tests.server.proxy import Proxy, reply
from tests.server.test_collection import cheating, unreadable_to_helper

QUERY = make_query(threshold=Threshold.parse("25%"), max_bytes=1)
VALUES = list("aaaaaaaaabbbbbbccccd")
HEAVY = {"a": 9, "b": 6}


class Network:
    """The link to the helper. `faults` may replace the handling of a message, by its kind."""

    def __init__(self, protocol=2):
        self.protocol, self.faults, self.seen = protocol, {}, []

    def __call__(self, message):
        self.seen.append(message)
        if message.kind == "protocols" and self.protocol == 1:
            return reply(b"", 404)
        return self.faults.get(message.kind, type(message).deliver)(message)

    def once(self, kind, fault):
        def play(message):
            del self.faults[kind]
            return fault(message)

        self.faults[kind] = play

    def count(self, kind):
        return sum(message.kind == kind for message in self.seen)


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Deployment(
        tmp_path_factory.mktemp("task"), QUERY, min_batch=10, proxied=["helper"]
    ) as deployment:
        deployment.network = Network()
        Proxy(deployment.helper, lambda message: deployment.network(message))
        yield deployment.start()


def fresh(deployment, protocol):
    """Each test leaves nothing waiting, and the account adding up everywhere."""
    deployment.network = Network(protocol)
    deployment.before = Counter(deployment.status()["account"])
    yield deployment
    account = deployment.status()["account"]
    assert account["waiting"] == 0
    assert deployment.leader.metric("poplar_acknowledged_reports") == account.pop("acknowledged")
    assert deployment.leader.metric("poplar_accounted_reports") == sum(account.values())
    for fate, count in account.items():
        assert deployment.leader.metric("poplar_accounted_reports", fate=fate) == count


@pytest.fixture
def live(servers):
    yield from fresh(servers, 2)


@pytest.fixture(params=[1, 2], ids=lambda number: f"protocol {number}")
def either(servers, request):
    yield from fresh(servers, request.param)


def account(deployment):
    """What this test has added to the account."""
    return dict(Counter(deployment.status()["account"]) - deployment.before)


def lose(deployment, count):
    deployment.upload(b"".join(unreadable_to_helper(deployment, "a") for _ in range(count)))


def follow(hint, verb):
    """Runs the command of that name which a message offers."""
    (command,) = re.findall(f"`poplar ({verb} [^`]*)`", hint)
    done = PYTHON.run(MAIN, *shlex.split(command))
    done.check_returncode()
    return done


def cut(message):
    response = message.deliver()
    return response._replace(body=response.body[:-1])


def test_a_closing_answer_that_is_cut_short_is_asked_for_again(either):
    either.network.once("batches", cut)
    either.submit(VALUES)
    either.ask("POST", "collections")
    until(lambda: either.status()["batches"][-1]["state"] == "done")
    assert either.collect().counts == HEAVY
    assert either.network.count("batches") == 2


def test_a_closing_that_was_given_up_after_the_helper_took_it_loses_nothing(either):
    taken = threading.Event()
    either.network.faults["batches"] = lambda message: message.deliver() and taken.set()
    either.submit(VALUES)
    either.ask("POST", "collections")
    assert taken.wait(60)
    assert either.collector.abort().state == "refused"
    either.network.faults.clear()
    either.submit("z" * 12)
    assert either.collect().counts == HEAVY
    assert either.collect().counts == {"z": 12}
    assert account(either) == {"acknowledged": 32, "counted": 32}


def test_a_forward_whose_answer_is_lost_as_the_helper_fills_up_still_makes_a_batch(either):
    """The helper takes 20 reports unseen, and from then on none that is new to it."""
    full, known = reply(dap.Problem(507, "full", NO_ROOM).encode(), 507), set()
    more = threading.Event()

    def filling_up(message):
        ids = {share.metadata.id for share in dap.decode_shares(message.body)}
        if ids and not known:
            known.update(ids)
            return message.deliver() and None
        if ids and not more.is_set():
            return None
        return message.deliver() if ids <= known else full

    either.network.faults["shares"] = filling_up
    either.upload(either.sender.report(*VALUES))
    until(lambda: known)
    either.submit("zzzzz")
    more.set()
    until(lambda: "no room" in (either.status()["helper_error"] or ""))
    assert either.collect().counts == HEAVY
    either.network.faults.clear()
    either.submit("zzzzz")
    assert either.collect().counts == {"z": 10}


def test_a_proxy_that_limits_bodies_gets_smaller_ones(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=10, proxied=["helper"]) as deployment:
        Proxy(deployment.helper, lambda m: reply(b"", 413) if len(m.body) > 5000 else m.deliver())
        deployment.start().submit(VALUES)
        assert deployment.collect().counts == HEAVY


def test_a_leader_that_has_collected_on_the_wrong_folder_goes_on_from_the_right_one(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=10) as deployment:
        leader = deployment.leader

        def move_to(folder):
            leader.kill()
            leader.data = folder
            leader.start()

        deployment.start().submit("xxx")
        deployment.settle()
        assert deployment.status()["helper_error"] is None
        right = leader.data
        move_to(tmp_path / "wrong")
        assert "another data folder" in deployment.status()["helper_error"]
        deployment.submit("y" * 10)
        assert deployment.collect().counts == {"y": 10}

        move_to(right)
        deployment.submit(["x", *VALUES])
        with pytest.raises(ProtocolError, match=r"closed already.*another data folder"):
            deployment.collect()
        with pytest.raises(HeldUpError, match="another data folder"):
            deployment.collect()
        assert deployment.status()["cure"] == "collect --accept-dropped"
        result = deployment.collect(accept_dropped=True)
        assert (result.counts, result.reports, result.dropped) == (HEAVY, 20, 4)


@pytest.mark.parametrize("kind", ["shares", "batches", "steps"])
def test_a_body_that_is_damaged_on_its_way_is_sent_again(live, kind):
    def damage_request(message):
        body = message.body[:-1] + bytes([message.body[-1] ^ 1])
        live.network.once(kind, damage_answer)
        return message._replace(body=body, headers=message.checked_headers).deliver()

    def damage_answer(message):
        response = message._replace(headers=message.checked_headers).deliver()
        return response._replace(body=response.body[:-1] + bytes([response.body[-1] ^ 1]))

    live.network.once(kind, damage_request)
    live.submit(VALUES)
    assert live.collect().counts == HEAVY
    assert not live.network.faults
    assert account(live) == {"acknowledged": 20, "counted": 20}


def test_reports_that_the_helper_cannot_open_hold_the_batch_and_show_in_every_output(either):
    either.submit(VALUES)
    lose(either, 12)
    either.settle()
    assert "20 reports waiting" in (shown := either.run("status").stdout)
    assert "could not open them: 12" in shown
    held = either.run("collect")
    assert held.returncode == 1 and "did not open 12 of 32 reports" in held.stderr
    assert either.network.count("steps") == 0
    assert either.status()["cure"] == "collect --accept-dropped"
    went_on = follow(held.stderr, "collect")
    assert "32 reports acknowledged: 20 counted, 0 rejected, 12 dropped" in went_on.stdout
    assert account(either) == {"acknowledged": 32, "counted": 20, "dropped": 12}
    if either.network.protocol == 2:
        assert "threshold of 8" in went_on.stdout
    else:
        assert "lower the threshold from 8 to 5" in held.stderr
        assert "lower the threshold from 8 to 5" in went_on.stderr


def test_a_helper_that_claims_to_open_few_reports_gets_no_step(live):
    live.network.faults["batches"] = lambda _: reply(ANSWER + b"\1\xff\xf0\x00")
    live.submit(VALUES)
    with pytest.raises(HeldUpError, match="did not open 8 of 20"):
        live.collect()
    assert "Aborted batch" in follow(live.run("status").stdout, "abort").stdout
    assert live.network.count("steps") == 0
    assert account(live) == {"acknowledged": 20, "dropped": 8, "spent": 12}


def test_a_batch_at_the_minimum_is_collected_with_a_warning(live):
    live.submit("a" * 10)
    (warning,) = live.status()["warnings"]
    assert "if one of them fails verification; one of 11 can bear 10%" in warning
    done = live.run("collect", "--json")
    assert warning in done.stderr and json.loads(done.stdout)["reports"] == 10
    live.submit("a" * 10)
    live.upload(cheating(live, "weight_two"))
    assert live.status()["warnings"] == []
    assert live.collect().rejected == 1
    assert account(live) == {"acknowledged": 21, "counted": 20, "rejected": 1}


def test_a_result_names_its_batch_and_says_when_it_is_an_earlier_one(live):
    live.submit(VALUES)
    number = live.ask("POST", "collections").json()["id"]
    live.submit("z" * 12)
    earlier, later = live.run("collect", "--json"), live.run("collect", "--json")
    assert f"batch {number} is an earlier one" in earlier.stderr and "12 reports" in earlier.stderr
    assert "earlier" not in later.stderr
    result = json.loads(earlier.stdout)
    assert (result["task"], result["batch"], result["dropped"]) == (live.task.name, number, 0)
    assert result["closed"].startswith(time.strftime("%Y", time.gmtime()))
    assert live.ask("GET", f"collections/{number}").json()["result"] == result


def test_nothing_of_a_collected_batch_is_left_in_a_running_servers_files(live):
    live.submit(VALUES)
    live.settle()
    records = [path.read_bytes()[100:132] for server in live.servers for path in server.shares()]
    shares = []

    def note(message):
        response = message.deliver()
        shares.extend(body[-16:] for body in (message.body, response.body) if len(body) > 50)
        return response

    live.network.faults["steps"] = note
    assert live.collect().counts == HEAVY
    paths = (path for server in live.servers for path in server.data.rglob("*"))
    left = b"".join(path.read_bytes() for path in paths if path.is_file())
    assert len(shares) > 32 and records
    assert not [secret for secret in (*shares, *records) if secret in left]


def test_status_and_the_timeout_tell_of_a_helper_that_is_away_and_abort_needs_none(live):
    live.submit(VALUES)
    live.settle()
    live.network.faults = dict.fromkeys(["shares", "protocols", "steps", "abort"], lambda _: None)
    assert "broke off" in live.status()["helper_error"]
    impatient = Fetcher(files.load_collector(live.files / "collector.toml"), 1)
    for state, away in (("refused", "protocols"), ("aborted", "shares")):
        with pytest.raises(HeldUpError, match="no progress"):
            impatient.collect(None, lambda _: None)
        assert impatient.abort().state == state
        del live.network.faults[away]
    assert impatient.abort() is None
    live.network.faults.clear()
    live.submit(VALUES)
    assert live.collect().counts == HEAVY
    assert account(live) == {"acknowledged": 40, "counted": 20, "spent": 20}


def test_the_timeout_covers_a_frozen_helper(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=10) as deployment:
        deployment.start().submit(VALUES)
        deployment.settle()
        deployment.helper.process.send_signal(signal.SIGSTOP)
        waited = deployment.run("collect", "--timeout", "1")
        assert waited.returncode == 1 and re.search("no progress.* is silent", waited.stderr)
        deployment.helper.process.send_signal(signal.SIGCONT)
        assert "20 counted" in follow(waited.stderr, "collect").stdout


def test_a_damaged_record_that_the_helper_lacks_holds_up_no_other(live):
    live.network.faults["shares"] = lambda _: None
    live.submit([*VALUES, "z"])
    path = max((live.leader.store / "outbox").iterdir())
    data = path.read_bytes()
    path.write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])
    attempts = live.network.count("shares")
    until(lambda: live.network.count("shares") > attempts + 1)  # None from before is under way.
    live.network.faults.clear()
    assert live.collect().counts == HEAVY
    assert account(live) == {"acknowledged": 21, "counted": 20, "dropped": 1}


def test_a_batch_is_the_largest_that_works_and_the_rest_wait(tmp_path):
    privacy = Privacy(80.0, 1e-6, "laplace")
    query = make_query(threshold=Threshold.parse(50), max_bytes=1, privacy=privacy)
    with Deployment(tmp_path, query, min_batch=5, proxied=["helper"]) as deployment:
        Proxy(deployment.helper, network := Network(protocol=1))
        deployment.start().submit("a" * 49)
        assert deployment.status()["needed"] == 50
        with pytest.raises(ProtocolError, match="no string could reach the threshold of 50"):
            deployment.collect()
        deployment.submit("a" * 251)
        with pytest.raises(HeldUpError, match=r"only 200 .* would drop the other 100"):
            deployment.collect()
        network.protocol = 2
        assert deployment.collect().reports == 200
        (path,) = deployment.leader.shares()
        spent = path.stat().st_size * 2 // 3
        assert not any(path.read_bytes()[:spent])
        assert deployment.collect().reports == 100
        assert deployment.leader.shares() == deployment.helper.shares() == []

        network.protocol = 1
        deployment.submit("a" * 300)
        result = deployment.collect(accept_dropped=True)
        assert (result.reports, result.dropped) == (200, 100)
        assert asdict(deployment.collector.status())["account"]["counted"] == 500


def test_junk_cannot_destroy_a_noisy_batch_without_a_limit(tmp_path):
    query = make_query(threshold=Threshold.parse(60), max_bytes=1, privacy=Privacy(8.0, 1e-6))
    with Deployment(tmp_path, query, max_rejected=1) as deployment:
        deployment.start().submit("a" * 130)
        deployment.upload(b"".join(cheating(deployment, "weight_two") for _ in range(20)))
        lose(deployment, 30)
        result = deployment.collect()
        assert (list(result.counts), result.rejected, result.dropped) == (["a"], 20, 30)
