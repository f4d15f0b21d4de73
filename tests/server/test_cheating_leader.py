"""A double plays the leader against a real helper, and tries to break each rule."""

import hashlib
import itertools
import time

import numpy as np
import pytest

from poplar.crypto.scheme import random_rows
from poplar.engine.batch import LocalBatch
from poplar.protocol.closing import Proposal
from poplar.protocol.messages import Message, Type
from poplar.protocol.roles import Leader
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server import exchange
from poplar.task import dap, hpke
from poplar.task.dap import Problem, ReportError
from tests.server.harness import Deployment

QUERY = make_query(threshold=Threshold.parse(3), max_bytes=1)
VALUES = list("aaaaaaaabbbbbbccccdd")
FIELD64 = 2**64 - 2**32 + 1
BATCH_IDS = itertools.count(1)


def shifted(share, by, at=0):
    """A vector of Field64 with one element changed."""
    element = (int.from_bytes(share[8 * at : 8 * at + 8], "little") + by) % FIELD64
    return share[: 8 * at] + element.to_bytes(8, "little") + share[8 * at + 8 :]


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("helper"), QUERY, min_batch=15) as deployment:
        deployment.helper.start()
        deployment.forwarded = 0
        yield deployment


class Double:
    """Makes twenty reports and forwards them. From there on, it does what the test says."""

    def __init__(self, deployment, when=None):
        self.protocol = deployment.protocol
        self.deployment, self.task, self.id = deployment, deployment.task, next(BATCH_IDS)
        task, nonces = self.task, random_rows(len(VALUES), 16)
        public, ours, theirs = task.scheme.shard(task.ctx, QUERY.measure(VALUES)[0], nonces)
        self.rows = nonces, public, ours
        (key,) = dap.decode_configs(deployment.helper.request("GET", "/hpke_config").body)
        self.shares, self.labels = [], []
        for nonce, public_share, share in zip(nonces, public, theirs, strict=True):
            metadata = dap.Metadata(nonce.tobytes(), int(when or time.time()) // 3600)
            aad = dap.encode_aad(task.id, task.configuration, metadata, public_share.data)
            sealed = hpke.seal(key, 1, aad, dap.encode_plaintext(share.data))
            self.shares.append(dap.ReportShare(metadata, public_share.tobytes(), sealed))
            self.labels.append(nonce.tobytes() + hashlib.sha256(public_share).digest())

    def send(self, method, path, body, version=1):
        helper = self.deployment.helper
        response = helper.request(method, f"v{version}/{path}", body, helper.config.helper_token)
        if response.status != 200:
            raise Problem.decode(response.status, response.body)
        answer = response.body.lstrip(exchange.WORKING)
        if answer[:1] == exchange.REFUSAL:
            raise Problem.decode(400, answer[1:])
        return answer[1:]

    def forward(self, shares=None):
        shares = shares or self.shares
        body = b"".join(share.encode() for share in shares)
        errors = dap.decode_errors(self.send("PUT", f"shares/{self.deployment.forwarded}", body))
        self.deployment.forwarded += len(shares)
        return [error for _, error in errors]

    def close(self, labels=None, position=None):
        """The bits of the reports that the helper holds. Too few are always a Problem."""
        labels = labels or self.labels
        basis = None if self.protocol == 1 else len(labels)
        stop = position or self.deployment.forwarded
        proposal = Proposal(self.protocol, stop, basis, b"".join(labels))
        reply = self.send("PUT", f"batches/{self.id}", proposal.encode(), self.protocol)
        closed, held = proposal.decode_reply(reply)
        if not closed:
            raise Problem(400, "not closed", exchange.INVALID_BATCH_SIZE)
        self.terms = proposal.terms(self.task.id, self.id, reply)
        return np.packbits(held).tobytes()

    def begin(self, query=QUERY, order=range(len(VALUES))):  # noqa: B008
        self.forward()
        self.close([self.labels[at] for at in order])
        key = self.deployment.helper.config.verify_key
        batch = LocalBatch(self.task.scheme, 0, key, self.task.ctx)
        batch.add(*(rows[list(order)] for rows in self.rows))
        self.role = Leader(query, key, len(order), lambda: batch, terms=self.terms)
        self.deployment.stack.callback(self.role.close)
        return self

    def step(self, message):
        return self.send("POST", f"batches/{self.id}/steps", message.encode())

    def next(self):
        return Message.decode(self.role.request())

    def play(self, round_trips=1000):
        """Be honest for a while. Returns the messages that were sent."""
        sent = []
        while len(sent) < round_trips and self.role.request() is not None:
            sent.append(self.next())
            self.role.work()
            self.role.receive(self.step(sent[-1]))
        return sent

    def finishes(self):
        self.play()
        return {hit.value: hit.count for hit in self.role.outcome.hits} == {"a": 8, "b": 6, "c": 4}

    def restart_helper(self):
        self.deployment.helper.kill()
        self.deployment.helper.start()


@pytest.fixture(params=[1, 2], ids=lambda number: f"protocol {number}")
def double(deployment, request):
    deployment.protocol = request.param
    return Double(deployment)


def refused(kind, call, *arguments):
    with pytest.raises(Problem) as caught:
        call(*arguments)
    assert caught.value.type == kind, caught.value
    return str(caught.value)


def test_the_helper_follows_the_leaders_order(double):
    assert double.begin(order=np.random.default_rng(0).permutation(20).tolist()).finishes()


def test_a_level_is_not_answered_twice(double):
    begin, verify, *_ = double.begin().play(4)
    for old in (begin, verify, verify._replace(step=1), verify._replace(step=3)):
        refused(exchange.STEP_MISMATCH, double.step, old)
    assert double.finishes()


@pytest.mark.parametrize("restart", [False, True], ids=["at once", "after a restart"])
def test_a_changed_retry_is_refused_and_the_same_retry_is_answered_alike(double, restart):
    begin = double.begin().play(3)[-1]
    verify = double.next()
    answer = double.step(verify)
    for changed in (
        verify._replace(front=shifted(verify.front, 1)),
        verify._replace(back=shifted(verify.back, 1)),  # would drop one report from the share
        begin._replace(back=shifted(begin.back, 1)),
    ):
        if restart:
            double.restart_helper()
        assert "differs" in refused(exchange.STEP_MISMATCH, double.step, changed)
    assert double.step(verify) == answer
    assert double.finishes()


def test_a_collected_batch_repeats_its_last_answer_and_gives_no_other(double):
    *earlier, last = double.begin().play()
    assert double.deployment.helper.shares() == []
    double.restart_helper()
    assert Message.decode(double.step(last)).type is Type.BEGIN_REPLY
    for message in (earlier[0], earlier[-1], last._replace(back=shifted(last.back, 1))):
        assert "has been collected" in refused(exchange.STEP_MISMATCH, double.step, message)


def test_a_smaller_report_set_is_refused(double):
    double.forward()
    refused(exchange.INVALID_BATCH_SIZE, double.close, double.labels[:14])
    refused(exchange.INVALID_MESSAGE, double.close, double.labels[:14] + double.labels[:1])
    made_up = [bytes([n]) * 48 for n in range(6)]
    refused(exchange.INVALID_BATCH_SIZE, double.close, double.labels[:14] + made_up)

    double.begin().play(1)
    refused(exchange.BATCH_MISMATCH, double.close, double.labels[:19])
    verify = double.next()
    fewer = verify._replace(front=verify.front[:-24], back=verify.back[:-8])
    refused(exchange.INVALID_MESSAGE, double.step, fewer)
    assert double.finishes()


def test_failing_reports_on_purpose_aborts_for_good_before_a_share_is_released(double):
    double.begin().play(1)
    honest = verify = double.next()
    for at in range(3):
        verify = verify._replace(back=shifted(verify.back, 1, at))
    assert "3 of 20 reports were rejected" in refused(exchange.ABORTED, double.step, verify)
    double.restart_helper()
    refused(exchange.ABORTED, double.step, honest)


def test_other_candidates_are_refused(double):
    double.begin(make_query(threshold=Threshold.parse(1), max_bytes=1))
    assert "not the helper's" in refused(exchange.STEP_MISMATCH, double.play)


def test_a_report_cannot_join_a_second_batch(double, deployment):
    assert double.begin().finishes()
    second = Double(deployment)
    double.restart_helper()
    assert second.forward(second.shares + double.shares[:1]) == []
    refused(exchange.BATCH_OVERLAP, second.close, second.labels + double.labels[:1])
    refused(exchange.BATCH_OVERLAP, second.close, double.labels)
    assert second.begin().finishes()


@pytest.mark.parametrize(("by", "cause"), [(1, "exceed"), (-21, "negative")])
def test_impossible_counts_abort(double, by, cause):
    double.begin().play(2)
    begin = double.next()
    lie = begin._replace(back=shifted(begin.back, by))
    assert cause in refused(exchange.ABORTED, double.step, lie)
    refused(exchange.ABORTED, double.step, begin)
    assert double.deployment.helper.shares() == []


def test_a_report_whose_public_shares_differ_is_dropped_by_both(double):
    swapped = double.shares[0]._replace(public_share=double.shares[1].public_share)
    assert double.forward([swapped, *double.shares[1:]]) == [ReportError.HPKE_DECRYPT_ERROR]
    double.labels[2] = double.labels[2][:16] + bytes(32)
    assert double.close() == bytes([0b01011111, 0xFF, 0xF0])


def test_a_new_batch_ends_the_one_before(double, deployment):
    double.begin().play(1)
    second = Double(deployment).begin()
    refused(exchange.ABORTED, double.step, double.next())
    assert second.finishes()


def test_malformed_and_misplaced_messages_change_nothing(double, deployment):
    assert Double(deployment, when=time.time() + 7500).forward() == []
    double.forward()
    if double.protocol == 1:
        refused(exchange.BATCH_MISMATCH, double.close, None, deployment.forwarded - 1)
    for path in (f"shares/{deployment.forwarded}", f"batches/{double.id}"):
        refused(exchange.INVALID_MESSAGE, double.send, "PUT", path, b"junk")
    with pytest.raises(Problem, match="has no batch"):
        double.step(Message(Type.BEGIN, 0, b""))
    double.begin()
    refused(exchange.INVALID_MESSAGE, double.send, "POST", f"batches/{double.id}/steps", b"junk")
    assert double.finishes()


def test_a_closed_batch_cannot_switch_its_protocol(double):
    double.begin().play(1)
    verify, other = double.next(), 3 - double.protocol
    for restart in (False, True):
        if restart:
            double.restart_helper()
        refused(exchange.INVALID_MESSAGE, double.step, verify._replace(protocol=other))
    double.protocol = other
    refused(exchange.BATCH_MISMATCH, double.close)
    assert double.finishes()


def test_a_step_may_be_no_larger_than_the_step_needs(double):
    helper = double.deployment.helper

    def status_for(size):
        path, headers = f"v1/batches/{double.id}/steps", {"Content-Length": str(size)}
        return helper.request("POST", path, None, helper.config.helper_token, headers).status

    double.begin().play(1)
    assert status_for(10_000) == 413
    assert double.finishes()
    assert status_for(10_000) == 413
