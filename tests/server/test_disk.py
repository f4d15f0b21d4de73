"""Real servers whose disks fill up or go bad."""

import resource
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from poplar.errors import PoplarError
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from tests.server.harness import ROOT, Deployment, until
from tests.server.proxy import Proxy

QUERY = make_query(threshold=Threshold.parse(3), max_bytes=3)
LARGE = make_query(threshold=Threshold.parse(3), stride=4)  # reports of 17 KB


def on_small_disk(server, size):
    """Give the server a disk of its own, in a mount namespace that ends with its process."""
    server.data.mkdir()
    script = f'mount -t tmpfs -o size={size} none "$0" && exec "$@"'
    server.wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, server.data]
    if not shutil.which("unshare") or subprocess.run([*server.wrapper, "true"]).returncode:
        pytest.skip("a small disk needs a mount namespace, which this machine does not allow")


def test_a_filling_disk_refuses_uploads_while_they_can_still_be_collected(tmp_path):
    with Deployment(tmp_path, LARGE, min_batch=5, proxied=["helper"]) as deployment:
        leader, steps = deployment.leader, []

        def fill_up_at_the_fifth_step(message):
            steps.append(message.kind)
            if message.kind == "steps" and steps.count("steps") == 5:
                with pytest.raises(OSError, match="No space"), filler.open("wb", 0) as file:
                    while True:
                        file.write(bytes(1 << 16))
            return message.deliver()

        on_small_disk(leader, "16m")
        Proxy(deployment.helper, fill_up_at_the_fifth_step)
        deployment.start()
        filler = Path(f"/proc/{leader.process.pid}/root{leader.data}/filler")
        stored = 0
        while True:
            body = b"".join(deployment.sender.report("a") for _ in range(100))
            if (response := deployment.upload(body)).status != 200:
                break
            stored += 100
        assert (response.status, deployment.status()["pending"]) == (507, stored)
        assert str(leader.data) not in response.json()["detail"]

        try:
            result = deployment.collect()  # the journal may fit in a log that has grown already
        except PoplarError as error:
            assert "held up" in str(error) and "full" in str(error)
            filler.unlink()
            result = deployment.collect()
        assert result.counts == {"a": stored}
        filler.unlink(missing_ok=True)
        assert deployment.upload(body)[::2] == (200, b"")


def test_a_full_helper_is_emptied_by_batches_of_what_it_has(tmp_path):
    with Deployment(tmp_path, LARGE, min_batch=5) as deployment:
        on_small_disk(deployment.helper, "12m")
        deployment.start().submit("a" * 200)
        deployment.settle()
        deployment.submit("b" * 300)
        until(lambda: "no room" in (deployment.status()["helper_error"] or ""))
        counts = Counter(deployment.collect().counts)
        assert deployment.status()["pending"] == 500 - counts.total() > 0
        counts.update(deployment.collect().counts)
        assert counts == {"a": 200, "b": 300}


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
def test_writes_that_fail_half_way_harm_nothing(tmp_path):
    def limit(server, size):
        limits = size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)

    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    with Deployment(tmp_path, QUERY, min_batch=5) as deployment:
        leader, helper = deployment.servers
        deployment.start().submit("aaaaa")
        deployment.settle()
        body = b"".join(deployment.sender.report("b") for _ in range(3))
        size = next((leader.store / "shares").iterdir()).stat().st_size
        for room in (size + 100, 2 * size):  # the shares do not fit; they do, and the log does not
            limit(leader, room)
            assert deployment.upload(body).status == 507
            assert deployment.status()["pending"] == 5
        limit(leader, unlimited)
        limit(helper, size)
        assert deployment.upload(body).status == 200
        with pytest.raises(PoplarError, match=r"held up: the helper .* cannot use .*store\.db"):
            deployment.collect()
        leader.kill()
        limit(helper, unlimited)
        leader.start()
        assert deployment.collect().counts == {"a": 5}
        deployment.submit("cc")
        assert deployment.collect().counts == {"b": 3}


@pytest.mark.parametrize("role", ["leader", "helper"])
def test_a_damaged_share_is_named_and_the_batch_waits_for_a_good_copy(tmp_path, role):
    with Deployment(tmp_path, QUERY, min_batch=5) as deployment:
        server = getattr(deployment, role)
        deployment.start().submit("aaaaabbb")
        deployment.settle()
        (path,) = (server.store / "shares").iterdir()
        good = path.read_bytes()
        path.write_bytes(good[:-50] + bytes([good[-50] ^ 1]) + good[-49:])
        with pytest.raises(PoplarError, match=f"{path.name} fails its checksum at record 7"):
            deployment.collect()

        server.stop()
        path.write_bytes(good[:-1])
        refused = subprocess.run(server.command(), capture_output=True, text=True, cwd=ROOT)
        assert refused.returncode == 1
        assert f"the store is damaged: {path} is cut off at record 7" in refused.stderr

        path.write_bytes(good)
        server.start()
        assert deployment.collect().counts == {"a": 5, "b": 3}
        until(lambda: not server.shares())
