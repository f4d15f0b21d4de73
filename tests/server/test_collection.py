"""Whole collections through two real servers."""

import os
import random
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest
import trustme

from poplar.errors import AbortError, PoplarError, ProtocolError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke
from tests.model.cheats import CHEATS
from tests.model.vdaf import Vdaf
from tests.server.harness import PATIENCE, Deployment, until
from tests.server.proxy import Proxy, reply

THREE = Threshold.parse(3)
SHORT = make_query(threshold=THREE, max_bytes=1)
VALUES = list("aaaaabbbccd")
HEAVY = {"a": 5, "b": 3}


def cheating(deployment, name):
    task, index = deployment.task, deployment.task.query.measure(["a"])[0].tobytes()
    report = CHEATS[name](Vdaf.of(task.scheme), task.ctx, index)
    metadata = dap.Metadata(report.nonce, 0)
    aad = dap.encode_aad(task.id, task.configuration, metadata, report.public)
    shares = (
        hpke.seal(key, agg_id, aad, dap.encode_plaintext(report.inputs[agg_id]))
        for agg_id, key in enumerate(deployment.sender.keys())
    )
    return dap.Report(metadata, report.public, *shares).encode()


def unreadable_to_helper(deployment, value):
    (report,) = dap.decode_reports(deployment.sender.report(value))
    return report._replace(helper=report.helper._replace(enc=report.leader.enc)).encode()


def test_two_batches_in_a_row_are_exact_and_leave_only_ids(tmp_path):
    draw = random.Random(1)
    words = [f"{draw.getrandbits(64):x}.example" for _ in range(40)]
    with Deployment(tmp_path, make_query(threshold=Threshold.parse("4%"))) as deployment:
        deployment.start()
        replay = deployment.sender.report(words[0])
        results = []
        for size in (300, 150):
            values = draw.choices(words, [1 / rank for rank in range(1, 41)], k=size)
            deployment.submit(values[1:])
            values[0] = words[0]
            deployment.upload(replay + (deployment.sender.report(words[0]) if results else b""))
            results.append(deployment.collect())
            expected = {v: n for v, n in Counter(values).items() if n >= size * 4 // 100}
            assert (results[-1].counts, results[-1].reports) == (expected, size)
            assert deployment.leader.shares() == deployment.helper.shares() == []
        assert [server.stop() for server in deployment.servers] == [0, 0]
        deployment.leader.start()
        assert deployment.collector.collect(1, print) == (1, results[0])
        assert [batch["state"] for batch in deployment.status()["batches"]] == ["done", "done"]
        assert not any(word in s.log() for word in words for s in deployment.servers)


def test_strings_of_the_largest_size_come_back_whole(tmp_path):
    long = "x" * (4 << 20)
    query = make_query(threshold=THREE, max_bytes=len(long), long_strings="payload", stride=4)
    with Deployment(tmp_path, query, min_batch=5) as deployment:
        deployment.start().submit([long, long, long, "short", "short", "short", "rare"])
        assert deployment.collect().counts == {long: 3, "short": 3}


def test_a_batch_with_nothing_heavy_ends_early_with_no_result(tmp_path):
    query = make_query(threshold=Threshold.parse(len(VALUES)), max_bytes=1)
    with Deployment(tmp_path, query, min_batch=5) as deployment:
        deployment.start().submit(VALUES)
        assert deployment.collect().counts == {}


def test_a_batch_that_noise_could_swamp_is_refused_and_keeps_its_reports(tmp_path):
    query = make_query(threshold=Threshold.parse("50%"), max_bytes=1, privacy=Privacy(8.0, 1e-6))
    with Deployment(tmp_path, query, min_batch=5) as deployment:
        deployment.start().submit("a" * 6)
        with pytest.raises(ProtocolError, match="noise") as caught:
            deployment.collect()
        status = deployment.status()
        assert status["pending"] == 6
        assert f"at least {status['needed']:,} reports" in str(caught.value)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_past_its_memory_a_server_keeps_nodes_in_its_data_folder(tmp_path):
    query = make_query(threshold=THREE, max_bytes=3, stride=5)
    with Deployment(tmp_path, query, min_batch=5, proxied=["helper"]) as deployment:
        deployment.helper.flags = ["--memory", "1KB"]
        seen = []

        def scratch_files(server):
            descriptors = Path(f"/proc/{server.process.pid}/fd").iterdir()
            return sum(f"{server.store}/scratch/" in os.path.realpath(d) for d in descriptors)

        def look(message):
            response = message.deliver()
            if message.kind == "steps":
                seen.append(scratch_files(deployment.helper))
            return response

        Proxy(deployment.helper, look)
        deployment.start().submit(VALUES)
        assert deployment.collect().counts == HEAVY
        assert max(seen) >= 2  # one has the reports
        assert len(seen) == 2 * 7 + 1  # two round trips for each of ceil(32 / 5) levels


def test_a_backlog_of_small_reports_goes_in_bodies_that_are_quick_to_open(tmp_path):
    with Deployment(tmp_path, SHORT, proxied=["helper"]) as deployment:
        sizes, reachable = [], threading.Event()

        def count(message):
            if message.kind == "shares":
                if not reachable.is_set():
                    return reply(b"", 503)
                sizes.append(len(dap.decode_shares(message.body)))
            return message.deliver()

        Proxy(deployment.helper, count)
        deployment.start().submit("a" * 5200)
        reachable.set()
        deployment.settle()
        assert max(sizes) == 4096
        assert deployment.helper.metric("poplar_pending_reports") == 5200


def test_bad_reports_are_left_out_and_too_many_abort_only_their_batch(tmp_path):
    with Deployment(tmp_path, SHORT, min_batch=10) as deployment:
        deployment.start().submit(VALUES[:9])
        deployment.upload(unreadable_to_helper(deployment, "c"))
        with pytest.raises(ProtocolError, match="9 could be opened by both"):
            deployment.collect()
        assert deployment.status()["pending"] == 10

        deployment.submit(VALUES[9:])
        deployment.upload(cheating(deployment, "weight_two"))
        result = deployment.collect()
        assert (result.counts, result.reports, result.rejected) == (HEAVY, 12, 1)
        assert deployment.status()["batches"][-1]["dropped"] == 1

        deployment.submit(VALUES)
        deployment.upload(b"".join(cheating(deployment, "two_votes") for _ in range(3)))
        with pytest.raises(AbortError):
            deployment.collect()
        until(lambda: deployment.helper.metric("poplar_batches_total", state="aborted"))
        assert deployment.leader.shares() == deployment.helper.shares() == []

        deployment.submit(VALUES)
        assert deployment.collect().counts == HEAVY


def test_the_leader_waits_for_its_own_helper_and_loses_nothing(tmp_path):
    with Deployment(tmp_path, SHORT, min_batch=5) as deployment:
        leader, helper = deployment.servers
        deployment.start().submit(VALUES[:3])
        deployment.settle()
        helper.stop()
        deployment.submit(VALUES[3:])
        until(lambda: "cannot reach" in (deployment.status()["helper_error"] or ""))
        assert deployment.status()["unforwarded"] == len(VALUES) - 3
        until(lambda: leader.metric("poplar_waiting") == 1)

        own, helper.data = helper.data, tmp_path / "unmounted"
        helper.start()
        with pytest.raises(PoplarError, match="data folder is not the one that it had"):
            deployment.collect()
        helper.stop()
        helper.data = own

        trusted, helper.pem = helper.pem, tmp_path / "stranger.pem"
        stranger = trustme.CA().issue_cert("127.0.0.1")
        stranger.private_key_and_cert_chain_pem.write_to_path(helper.pem)
        helper.launch()
        with pytest.raises(PoplarError, match=r"certificate of the helper .* is not trusted"):
            deployment.collect()
        helper.stop()
        helper.pem = trusted

        deployment.submit("ddd")  # after the batch began to close
        helper.start()
        assert deployment.collect().counts == HEAVY
        deployment.settle()
        assert (deployment.status()["pending"], deployment.status()["helper_error"]) == (3, None)


def test_a_running_batch_blocks_nothing_and_can_be_stopped_or_abandoned(tmp_path):
    with Deployment(tmp_path, SHORT, min_batch=5, proxied=["helper"]) as deployment:
        steps, held, go_on = [], threading.Event(), threading.Event()

        def hold_the_tenth_step(message):
            if message.kind == "steps":
                steps.append(message)
                if len(steps) >= 10 and not go_on.is_set():
                    held.set()
                    go_on.wait(PATIENCE)
                    return None
            return message.deliver()

        Proxy(deployment.helper, hold_the_tenth_step)
        deployment.start().submit("zzzzz")
        deployment.ask("POST", "collections")
        assert held.wait(PATIENCE)
        deployment.submit(VALUES)
        (batch,) = deployment.status()["batches"]
        assert (batch["state"], batch["reports"], batch["level"]) == ("running", 5, 4)
        assert 0 < batch["progress"] < 1
        assert deployment.ask("POST", "collections").json()["id"] == 1
        assert deployment.ask("POST", "collections/1/ack").status == 409

        held.clear()
        assert deployment.leader.stop() == 0
        deployment.leader.start()
        assert held.wait(PATIENCE)
        assert deployment.ask("POST", "collections/1/abort").status == 202
        with pytest.raises(AbortError, match="abandoned"):
            deployment.collect()
        until(lambda: "the collector abandoned" in deployment.helper.log())

        go_on.set()
        steps.clear()
        assert deployment.collect().counts == HEAVY
        assert len(steps) <= 2 * SHORT.scheme.bits + 1
        assert "Traceback" not in deployment.leader.log() + deployment.helper.log()
