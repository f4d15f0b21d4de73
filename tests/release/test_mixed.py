"""The two organisations, their clients and the collector upgrade at different times."""

import json
from collections import defaultdict
from dataclasses import replace

import pytest

from tests.forks.python import Python
from tests.release.deployment import ROLES, until
from tests.release.surface import lost_members
from tests.release.tasks import SAMPLES
from tests.release.versions import ROOT, Version, finish

APPLICATION = """
import sys
client = poplar.Client(sys.argv[1], token=open(sys.argv[2]).read().strip())
client.submit("oak")
assert client.submit_many(["élm"] * 5 + ["oak"] * 7) == 12
reports = client.report("oak") + client.report("ash")
client.upload(reports)
client.upload(reports)
"""


def test_each_version_runs_its_own_code(release, ours, tmp_path):
    assert release.run("--version").stdout.startswith("poplar 0.1.0 ")
    assert not (release.home / "poplar").samefile(ROOT / "poplar")
    misled = Version(Python(release.home), f"import sys; sys.path.insert(0, {str(ours.home)!r})")
    assert "the wrong Poplar" in misled.run("--version", status=1).stderr
    Version(Python(tmp_path)).run("--version", status=1)


def test_released_programs_work_with_our_servers(release, ours, tmp_path):
    sample = SAMPLES["plain"]
    sample = replace(sample, flags=f"{sample.flags} --upload-token")
    with sample.deploy(tmp_path, release) as deployment:
        deployment.serve(leader=ours, helper=ours)
        release.run(deployment.task, tmp_path / "task/upload-token", code=APPLICATION)
        assert deployment.status(release)["pending"] == 15
        result = deployment.collect(release)
        sample.check(result)
        status = deployment.status(release)
        assert [(batch["state"], batch["reports"]) for batch in status["batches"]] == [("done", 15)]
        assert lost_members(status, deployment.status(ours)) == []
        assert lost_members(result, deployment.collect(ours, "--batch=1")) == []


@pytest.mark.parametrize(
    ("upgraded", "kind"),
    [
        *(("leader", kind) for kind in ("noisy histogram", "payload")),
        *(("helper", kind) for kind in ("histogram", "domain", "coded")),
    ],
)
def test_our_server_works_with_the_released_one(release, ours, tmp_path, upgraded, kind):
    """The client and the collector are of the version that the leader is not."""
    sample, user = SAMPLES[kind], release if upgraded == "leader" else ours
    with sample.deploy(tmp_path, release) as deployment:
        deployment.serve(**{role: ours if role == upgraded else release for role in ROLES})
        deployment.submit(user, sample.held)
        assert deployment.status(user)["pending"] == sum(sample.held.values())
        sample.check(deployment.collect(user))


def second_trip(step):
    """How the leader's `VERIFY` of a step starts. The answer to it holds the helper's share."""
    return bytes([1, 3]) + step.to_bytes(4)


class Steps:
    """Notes the messages of each step by their header, and loses every answer to `losing`."""

    def __init__(self, losing):
        self.seen, self.losing = defaultdict(list), losing

    def __call__(self, exchange):
        header, answer = exchange.request[:6], exchange.answer.lstrip(b"\0")
        if answer[:1] == b"\3":  # Upgraded servers put a checksum before the same answer.
            answer = b"\1" + answer[5:]
        if not exchange.path.endswith("/steps") or (exchange.status, answer[:1]) != (200, b"\1"):
            return exchange.answer
        lost = header == self.losing
        self.seen[header].append((exchange.request, answer))
        return None if lost else exchange.answer


@pytest.mark.parametrize(("first", "second"), [ROLES, ROLES[::-1]])
def test_each_side_upgrades_in_mid_collection(release, ours, tmp_path, first, second):
    """Each is killed when the helper has released a noisy share that the leader never got."""
    sample, stops = SAMPLES["noisy"], [second_trip(3), second_trip(9)]
    steps = Steps(losing=stops[0])
    with sample.deploy(tmp_path, release, relay=True) as deployment:
        deployment.relay.change = steps
        deployment.serve(leader=release, helper=release)
        deployment.submit(release, sample.held)
        collecting = deployment.start_collecting(release if first == "leader" else ours)
        for role, next_stop in ((first, stops[1]), (second, None)):
            until(lambda: steps.losing in steps.seen or collecting.poll() is not None)
            deployment.kill(role)
            steps.losing = next_stop
            deployment.serve(**{role: ours})
        sample.check(json.loads(finish(collecting).stdout))

    # Rule 3 holds across an upgrade: a message that is sent again has the same bytes.
    assert all(len(steps.seen[stop]) > 1 for stop in stops)
    assert all(len(set(trips)) == 1 for trips in steps.seen.values())


def test_results_and_waiting_reports_outlast_an_upgrade(release, ours, tmp_path):
    sample = SAMPLES["plain"]
    with sample.deploy(tmp_path, release) as deployment:
        deployment.serve(leader=release, helper=release)
        keys = [deployment.ask(role, "/hpke_config") for role in ROLES]
        deployment.submit(ours, sample.held)
        earlier = deployment.collect(ours)
        sample.check(earlier)
        listed = ours.run("history", tmp_path / "task/collector.toml", "--json")
        assert json.loads(listed.stdout) == {"batches": [earlier]}
        deployment.submit(release, {"oak": 9, "ash": 1})

        deployment.serve(leader=ours, helper=ours)
        assert [deployment.ask(role, "/hpke_config") for role in ROLES] == keys
        deployment.submit(ours, {"élm": 5})
        sample.check(deployment.collect(ours))
        again = deployment.collect(ours, "--batch=1")
        assert (again["results"], again["levels"]) == (earlier["results"], earlier["levels"])
