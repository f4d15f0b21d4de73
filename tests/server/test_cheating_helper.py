"""A double stands in front of the helper and changes its answers to a real leader."""

import pytest

from poplar.errors import AbortError, PoplarError, ProtocolError
from poplar.protocol.messages import Message, Type
from poplar.server.exchange import ANSWER
from tests.protocol.parties import listing
from tests.server.harness import Deployment, until
from tests.server.proxy import Proxy, reply
from tests.server.test_cheating_leader import QUERY, VALUES, shifted

STEP = 2


class Double:
    def __init__(self, deployment):
        self.deployment = deployment
        self.lie = self.closing = None
        self.heard, self.said, self.proposals, self.aborts = [], {}, [], 0

    def __call__(self, message):
        if message.kind == "protocols":
            return reply(ANSWER + bytes([self.protocol]))
        if message.kind == "batches":
            self.proposals.append(message.body)
            if self.closing:
                return reply(self.closing)
        response = message.deliver()
        self.aborts += message.kind == "abort"
        if message.kind != "steps":
            return response
        self.heard.append(request := Message.decode(message.body))
        if response.status != 200:
            return response
        answer = Message.decode(response.body.lstrip(b"\0")[1:])
        self.said[answer.step, answer.type] = answer
        if self.lie and request.step == STEP:
            answer = self.lie(answer)
        return answer and reply(ANSWER + answer.encode())

    def refused(self, lie, cause):
        """The leader aborts, says one thing only on that level, and keeps its share of it."""
        self.lie, aborts = lie, self.aborts
        self.heard.clear()
        self.deployment.submit(VALUES)
        with pytest.raises(AbortError, match=cause):
            self.deployment.collect()
        on_level = {message for message in self.heard if message.step == STEP}
        assert len(on_level) == len({message.type for message in on_level}) > 0
        assert max(message.step for message in self.heard) == STEP
        until(lambda: self.aborts > aborts)
        assert self.deployment.leader.shares() == self.deployment.helper.shares() == []


@pytest.fixture(scope="module")
def shared_double(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leader")
    with Deployment(folder, QUERY, min_batch=15, proxied=["helper"]) as deployment:
        Proxy(deployment.helper, double := Double(deployment))
        deployment.start()
        yield double


@pytest.fixture(params=[1, 2], ids=lambda number: f"protocol {number}")
def double(shared_double, request):
    shared_double.protocol = request.param
    shared_double.lie = shared_double.closing = None
    return shared_double


def in_second_reply(change):
    return lambda answer: change(answer) if answer.type is Type.VERIFY_REPLY else answer


def test_a_level_is_not_taken_twice(double):
    double.refused(lambda answer: double.said[STEP - 1, answer.type], "expected BEGIN_REPLY")


def test_a_second_first_round_is_refused(double):
    def again(_):
        first = double.said[STEP, Type.BEGIN_REPLY]
        return first._replace(front=shifted(first.front, 1))

    double.refused(in_second_reply(again), "expected VERIFY_REPLY")


def test_a_changed_first_round_is_refused_after_a_restart(double):
    restarted = []

    def lie(answer):
        if restarted:
            return answer._replace(front=shifted(answer.front, 1))
        if answer.type is Type.BEGIN_REPLY:
            return answer
        restarted.append(True)
        double.deployment.leader.kill()
        double.deployment.leader.launch()
        return None

    double.refused(lie, "first round differs")


def test_a_smaller_report_set_is_refused(double):
    def fail_three(answer):
        if double.protocol == 2:
            return answer._replace(front=listing(0, 1, 2))
        return answer._replace(front=shifted(shifted(shifted(answer.front, 1), 1, 1), 1, 2))

    double.refused(lambda answer: answer._replace(front=answer.front[:-24]), "first round")
    double.refused(in_second_reply(fail_three), "3 of 20 reports were rejected")


def test_a_share_for_other_candidates_is_refused(double):
    double.refused(in_second_reply(lambda a: a._replace(back=a.back + bytes(16))), "share")


@pytest.mark.parametrize(("by", "cause"), [(1, "exceed"), (-21, "negative")])
def test_impossible_counts_abort(double, by, cause):
    double.refused(in_second_reply(lambda a: a._replace(back=shifted(a.back, by))), cause)


def test_no_answer_to_closing_shrinks_a_batch_or_reuses_a_report(double):
    deployment = double.deployment
    deployment.submit(VALUES)
    deployment.collect()
    spent = {double.proposals[-1][-at:][:48] for at in range(48, 21 * 48, 48)}
    deployment.submit(VALUES)
    double.heard.clear()
    closed = ANSWER + b"\1" * (double.protocol == 2)
    double.closing = closed + b"\xff\xfc\x00"
    with pytest.raises(ProtocolError, match="14 could be opened"):
        deployment.collect()
    for double.closing, cause in [
        (closed + b"\xff\xff\xf8", "malformed"),  # a report that was not proposed
        (closed + b"\xff\xff\xf0\xff", "malformed"),
        (b"<html>", "not of this protocol"),
        (ANSWER * 10**6, "more than"),
    ]:
        with pytest.raises(PoplarError, match=f"held up: .*{cause}"):
            deployment.collect()
        assert not any(label in double.proposals[-1] for label in spent)
    assert double.heard == []
    double.closing = None
    assert deployment.collect().counts == {"a": 8, "b": 6, "c": 4}


def test_a_helper_that_switches_protocol_is_refused(double):
    double.refused(lambda answer: answer._replace(protocol=3 - double.protocol), "was closed under")
