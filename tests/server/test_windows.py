"""Windows: the leader collects them by itself, and the helper holds it to their rules."""

import hashlib
import time
from fractions import Fraction

import pytest

from poplar.crypto.scheme import random_rows
from poplar.errors import ProtocolError
from poplar.privacy.calibration import Privacy
from poplar.protocol.closing import Proposal
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server import exchange
from poplar.server.spans import Spans
from poplar.task import dap, hpke
from poplar.task.dap import Problem, ReportError
from poplar.task.task import Task
from poplar.task.windows import DAY, Windows
from tests.server.harness import Deployment, until

QUERY = make_query(threshold=Threshold.parse(3), max_bytes=1, stride=4)


def stamped(deployment, window, values, keys=None):
    """Reports of that window."""
    task, nonces = deployment.task, random_rows(len(values), 16)
    rows = task.scheme.shard(task.ctx, task.query.measure(list(values))[0], nonces)
    keys, reports = keys or deployment.sender.keys(), []
    for nonce, public, *inputs in zip(nonces, *rows, strict=True):
        metadata = dap.Metadata(nonce.tobytes(), window)
        aad = dap.encode_aad(task.id, task.configuration, metadata, public.data)
        plain = (dap.encode_plaintext(share.data) for share in inputs)
        sealed = (hpke.seal(keys[n], n, aad, text) for n, text in enumerate(plain))
        reports.append(dap.Report(metadata, public.tobytes(), *sealed))
    return reports


def upload(deployment, reports):
    answer = deployment.upload(b"".join(report.encode() for report in reports))
    return [error for _, error in dap.decode_errors(answer.body)]


def test_the_leader_collects_each_window_catches_up_and_forgets(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=5, windows=Windows(1, 1), keep=8) as deployment:
        now = int(time.time())
        deployment.set_clock(now)
        deployment.start().sender.keys()
        with pytest.raises(ProtocolError, match="collects each window by itself"):
            deployment.collect()
        deployment.helper.kill()
        groups = {0: "aaaaab", 1: "ccc", 2: "cc", 3: "ddddd", 200: "eeeee"}
        reports = [stamped(deployment, now + n, values) for n, values in groups.items()]
        mixed = sorted((r for group in reports for r in group), key=lambda r: r.metadata.id)
        assert upload(deployment, mixed) == []
        deployment.set_clock(now + 5)
        assert upload(deployment, stamped(deployment, now, "a")) == [ReportError.REPORT_DROPPED]
        assert deployment.status()["batches"] == []

        deployment.helper.start()
        until(lambda: deployment.ask("POST", "collections").json().get("id") == 3, pause=0.1)
        batches = [deployment.collector.collect(n, print)[1] for n in (1, 2, 3)]
        assert [batch.counts for batch in batches] == [{"a": 5}, {"c": 5}, {"d": 5}]
        window = batches[1].window
        times = (time.gmtime(now + n) for n in (1, 3))
        assert list(window.values()) == [time.strftime("%Y-%m-%dT%H:%M:%SZ", t) for t in times]

        deployment.set_clock(now + 4 + 8)
        until(lambda: all(batch["expired"] for batch in deployment.status()["batches"]), pause=0.2)
        assert deployment.leader.stop() == 0
        deployment.leader.start()
        status = deployment.status()
        assert [batch["id"] for batch in status["batches"]] == [3]
        assert (status["account"]["counted"], status["account"]["waiting"]) == (16, 5)
        for server in deployment.servers:
            left = b"".join(path.read_bytes() for path in server.store.rglob("*") if path.is_file())
            assert [sum(r.metadata.id in left for r in group) for group in reports] == [0] * 4 + [5]
            assert b'"results"' not in left


class LyingLeader:
    """Has forwarded five reports of each of three past days and of today, but two of the second."""

    def __init__(self, deployment):
        self.deployment, self.forwarded, self.batch = deployment, 0, 0
        (key,) = dap.decode_configs(deployment.helper.request("GET", "/hpke_config").body)
        self.keys, self.today = (key, key), int(time.time()) // DAY
        sizes = zip(range(self.today - 3, self.today + 1), (5, 2, 5, 5), strict=True)
        self.days = [stamped(deployment, day, "a" * size, self.keys) for day, size in sizes]
        assert self.forward([report for day in self.days for report in day]) == []

    def send(self, path, body):
        helper = self.deployment.helper
        response = helper.request("PUT", path, body, helper.config.helper_token)
        if response.status != 200:
            raise Problem.decode(response.status, response.body)
        return response.body[1:]

    def forward(self, reports):
        body = b"".join(report.share(1).encode() for report in reports)
        errors = dap.decode_errors(self.send(f"v1/shares/{self.forwarded}", body))
        self.forwarded += len(reports)
        return [error for _, error in errors]

    def close(self, days, first, until):
        """Whether the helper closes a batch of these days' reports, said to be of that span."""
        reports = [report for day in days for report in self.days[day]]
        labels = b"".join(r.metadata.id + hashlib.sha256(r.public_share).digest() for r in reports)
        span = self.today - 3 + first, self.today - 3 + until
        proposal, self.batch = (
            Proposal(2, self.forwarded, len(reports), labels, span),
            self.batch + 1,
        )
        return proposal.decode_reply(self.send(f"v2/batches/{self.batch}", proposal.encode()))[0]

    def refusal(self, *arguments):
        with pytest.raises(Problem) as caught:
            self.close(*arguments)
        return caught.value


def test_a_leader_cannot_mix_windows_close_one_early_or_replay_a_forgotten_report(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=5, windows=Windows(DAY, 0)) as deployment:
        deployment.helper.start()
        liar = LyingLeader(deployment)
        assert liar.refusal([0, 1], 0, 1).type == exchange.BATCH_OVERLAP  # pooled under one day
        assert not liar.close([0, 1], 0, 2)  # The first day needs no other.
        assert "the window is open" in str(liar.refusal([3], 3, 4))
        with pytest.raises(Problem, match="takes protocol 2"):
            liar.send("v1/batches/9", bytes(8))
        assert liar.close([0], 0, 1)
        assert not liar.close([1], 1, 2)
        assert liar.close([1, 2], 1, 3)  # which ends the first batch, and forgets its IDs

        deployment.helper.kill()
        deployment.helper.start()
        assert (
            liar.days[0][0].metadata.id not in (deployment.helper.store / "store.db").read_bytes()
        )
        late = stamped(deployment, liar.today - 1, "a", liar.keys)
        assert liar.forward(liar.days[0] + late) == [ReportError.REPORT_DROPPED] * 6
        assert liar.refusal([0], 0, 1).type == exchange.BATCH_OVERLAP


@pytest.mark.parametrize(
    ("reports", "span"),
    [
        ({}, None),
        ({4: 110}, None),
        ({4: 111, 5: 500}, (4, 5)),
        ({4: 100, 7: 11, 8: 500}, (4, 8)),
    ],
)
def test_a_window_waits_until_it_can_bear_its_rejections_and_else_joins_the_next(reports, span):
    task = Task("https://a.example", "https://b.example", QUERY, bytes(32))
    assert Spans(task).choose(reports) == span


def test_a_window_never_waits_for_more_reports_than_a_batch_can_have():
    noise = Privacy(40, 1e-6, "laplace")  # More than 16 reports would need too much of it.
    query = make_query(threshold=Threshold.parse(8), encoding="hex", raw_bits=2, privacy=noise)
    task = Task("https://a.example", "https://b.example", query, bytes(32), 12, Fraction(1, 2))
    assert Spans(task).choose({4: 16}) == (4, 5)
