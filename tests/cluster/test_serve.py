"""`poplar serve --ray`, with real servers and real clusters."""

import ipaddress
import re
import shutil
import subprocess
import sys
from collections import Counter
from itertools import count
from pathlib import Path

import psutil
import pytest

from poplar.errors import PoplarError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from tests.cluster.machines import ended, family, join, kill, kill_machine, titled, workers_of
from tests.server.harness import HOST, ROOT, Deployment, free_port, until
from tests.server.proxy import Proxy

QUERY = make_query(threshold=Threshold.parse(10), max_bytes=2)
VALUES = ["ab"] * 300 + ["ac"] * 200 + ["z"] * 10 + ["no"] * 9 + [str(i) for i in range(81)]
HEAVY = {"ab": 300, "ac": 200, "z": 10}


def backlog(deployment, values):
    """Starts both servers, the helper only once the leader holds these reports."""
    deployment.start()
    deployment.submit(values[:1])  # The client now has the helper's key.
    deployment.helper.kill()
    deployment.submit(values[1:])
    deployment.helper.start()


def test_three_workers_against_none_lose_a_worker_and_then_a_machine(head, stack, tmp_path):
    machines = [join(stack, head), join(stack, head)]
    deployment = stack.enter_context(Deployment(tmp_path, QUERY, proxied=["helper"]))
    helper, steps, seen = deployment.helper, count(), []
    helper.flags = ["--ray", head.address, "--ray-workers", 3]

    def sabotage(message):
        step = next(steps) if message.kind == "steps" else None
        if step in (11, 24):  # in the middle of a level, and at the start of one
            seen.append(sum(len(workers_of(machine)) for machine in (head, *machines)))
            machine = next(machine for machine in machines if workers_of(machine))
            kill(*workers_of(machine)) if step == 11 else kill_machine(machine)
        return message.deliver()

    Proxy(helper, sabotage)
    backlog(deployment, VALUES)
    result = deployment.collect()
    assert (result.counts, result.reports, result.rejected) == (HEAVY, len(VALUES), 0)
    assert seen == [3, 3]
    log = helper.log()
    assert "decrypting a backlog on the Ray cluster" in log and "decrypting without" not in log
    assert log.count("rebuilding the lost Ray worker") == 2
    assert log.count("among Ray workers") == 1  # The others kept their reports.
    assert not family(deployment.leader.process)


def test_an_unreachable_cluster_is_named_and_the_batch_is_collected_later(stack, tmp_path):
    deployment = stack.enter_context(Deployment(tmp_path, QUERY))
    address = f"{HOST}:{free_port(stack)}"
    for server in deployment.servers:
        server.flags = ["--ray", address]
    backlog(deployment, VALUES)
    deployment.settle()
    assert "decrypting without the Ray cluster" in deployment.helper.log()

    for server, cause in ((deployment.leader, ""), (deployment.helper, "the helper.*")):
        with pytest.raises(PoplarError, match=f"{cause}cannot reach the Ray cluster at {address}"):
            deployment.collect()
        assert server.stop() == 0
        server.flags = []
        server.start()
    assert deployment.collect().counts == HEAVY


@pytest.mark.slow
def test_a_private_cluster_is_replaced_if_it_dies_and_ends_with_a_killed_server(stack, tmp_path):
    words = [word * 150 for word in "ab"]
    query = make_query(
        threshold=Threshold.parse(5), max_bytes=200, long_strings="payload", stride=4
    )
    deployment = stack.enter_context(Deployment(tmp_path, query, proxied=["helper"], min_batch=10))
    leader, steps = deployment.leader, count()
    leader.flags = ["--ray", "local", "--ray-workers", 2]

    def sabotage(message):
        if message.kind == "steps" and next(steps) == 21:
            (machine,) = titled(leader.process, "poplar.cluster.host")
            kill(*family(machine))
        return message.deliver()

    Proxy(deployment.helper, sabotage)
    deployment.start()
    deployment.submit([words[0]] * 7 + [words[1]] * 5 + ["rare"])
    try:
        result = deployment.collect()
    except PoplarError as error:  # It shows only in the short pause before the leader tries again.
        assert "Ray" in str(error)
        result = deployment.collect()
    assert result.counts == {words[0]: 7, words[1]: 5}
    assert "the private Ray cluster has died" in leader.log()

    processes = family(leader.process)
    (raylet,) = titled(leader.process, "--raylet_socket_name")
    folder = Path(re.search(r"\S*/poplar-ray-\w+", " ".join(raylet.cmdline()).replace("=", " "))[0])
    assert folder.stat().st_mode & 0o077 == 0
    leader.kill()
    until(lambda: all(map(ended, processes)) and not folder.exists())


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_private_cluster_stays_on_loopback_and_noise_is_added_once(stack, tmp_path):
    candidates = ["a", *map(str, range(2000))]
    query = make_query(candidates=tuple(candidates), max_bytes=4, privacy=Privacy(1.0, 1e-6))
    deployment = stack.enter_context(Deployment(tmp_path, query))
    leader, trace = deployment.leader, tmp_path / "trace"
    leader.flags = ["--ray", "local", "--ray-workers", 3]
    calls = "trace=bind,connect,sendto,sendmsg,sendmmsg,execve"
    leader.wrapper = ["strace", "-f", "--seccomp-bpf", "-s", "200", "-e", calls, "-o", trace]
    deployment.start()
    server = psutil.Process(leader.process.pid).children()[0]
    stack.callback(kill, server)
    deployment.submit(["a"] * 300)
    result = deployment.collect()
    server.terminate()
    assert leader.process.wait(60) == 0  # strace waits for every process

    # Noise from each of three workers would double the variance.
    errors = [result.counts[value] - Counter(a=300)[value] for value in candidates]
    variance = sum(error**2 for error in errors) / len(errors)
    assert 0.75 < variance / (2 * result.guarantee["scale"] ** 2) < 1.3

    text = trace.read_text()
    assert "gcs_server" in text and "dashboard.py" not in text
    found = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', text))
    assert HOST in found
    assert all(ipaddress.ip_address(a.removeprefix("::ffff:")).is_loopback for a in found), found


def test_the_server_does_not_import_ray():
    code = "import sys, poplar.cli.main, poplar.server.serve; sys.exit('ray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--ray", "auto"], "HOST:PORT"),
        (["--ray", f"ray://{HOST}:10001"], "HOST:PORT"),
        (["--ray", f"{HOST}:70000"], "HOST:PORT"),
        (["--ray-workers", 2], "needs --ray"),
    ],
)
def test_bad_flags_are_refused(stack, tmp_path, flags, cause):
    leader = stack.enter_context(Deployment(tmp_path, QUERY)).leader
    leader.flags = flags
    leader.launch()
    assert leader.process.wait(60) == 2
    assert cause in leader.log()
