"""What protocol 2 adds to the rules: the list of failures, and terms that cannot change."""

from dataclasses import replace

import numpy as np
import pytest

from poplar.crypto.shares import INNER
from poplar.errors import DecodeError, ProtocolError
from poplar.protocol.closing import Proposal
from poplar.protocol.messages import Message, Type
from poplar.protocol.terms import Terms
from tests.protocol.parties import HEAVY, ROLES, TERMS, TREE, VOTES, Pair, listing, lying
from tests.protocol.test_roles import failing_at
from tests.queries.runs import over

pytestmark = pytest.mark.parametrize("protocol", [2], indirect=True)
OTHER_TERMS = {
    "protocol": Terms(),
    "batch": replace(TERMS[2], closing=b"another"),
    "basis": replace(TERMS[2], basis=13),
}


def test_a_level_costs_24_bytes_a_report(protocol):
    def traffic(votes):
        with Pair.of(TREE, votes) as pair:
            pair.finish()
        return sum(len(data) for data in pair.transcript if Message.decode(data).step == 0)

    assert traffic(VOTES * 2) - traffic(VOTES) == 24 * len(VOTES)


@pytest.mark.parametrize(
    "listed",
    [listing(1, 0), listing(1, 1), listing(13), listing(12), listing(2**64 - 1), listing(1)[1:]],
    ids=["descending", "twice", "past the end", "failed before", "huge", "cut short"],
)
def test_a_list_of_failures_must_ascend_and_name_live_reports(protocol, listed):
    with Pair.of(TREE, VOTES, failing_at(0, 1)) as pair:
        with pytest.raises(DecodeError, match="list of failures"):
            pair.finish(lying("helper", "second", 1, lambda _: listed))
        assert "1/share" not in pair.journals["leader"]
        assert pair.finish() == HEAVY


def test_the_helper_sends_no_second_round(protocol):
    with Pair.of(TREE, VOTES, failing_at(1, 2)) as pair:
        assert pair.until(Type.VERIFY_REPLY, 0).front == b""
        assert pair.until(Type.VERIFY_REPLY, 1).front == listing(12, 13)


@pytest.mark.parametrize("name", ROLES)
@pytest.mark.parametrize("change", OTHER_TERMS)
def test_a_restart_under_other_terms_is_refused_before_any_report_is_read(protocol, name, change):
    with Pair.of() as pair:
        pair.until(Type.VERIFY, 1)
        pair.restart(name)
        pair.terms, loads = OTHER_TERMS[change], pair.loads.copy()
        with pytest.raises(ProtocolError, match="differs"):
            pair[name]
        assert pair.loads == loads


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("change", OTHER_TERMS)
def test_a_peer_that_switches_its_terms_gets_no_round(protocol, change, restart):
    with Pair.of() as pair:
        pair.until(Type.BEGIN_REPLY, 1)
        with Pair(TREE, *pair.reports, key=pair.key, terms=OTHER_TERMS[change]) as other:
            request, reply = other.until(Type.BEGIN, 1), other.until(Type.BEGIN_REPLY, 1)
        pair.restart(*ROLES * restart)
        with pytest.raises((DecodeError, ProtocolError), match=r"protocol 1|not the helper's"):
            pair.deliver(request)
        if change == "protocol":
            with pytest.raises(DecodeError, match="protocol 1"):
                pair.deliver(reply)
        assert pair.finish() == HEAVY


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_leader_that_switches_the_random_vector_by_its_key_gets_no_round(protocol, restart):
    with Pair.of() as pair:
        pair.until(Type.BEGIN_REPLY, 1)
        with Pair(TREE, *pair.reports, key=pair.key[::-1]) as other:
            request = other.until(Type.BEGIN, 1)
        pair.restart(*ROLES * restart)
        with pytest.raises(ProtocolError, match="not the helper's"):
            pair.deliver(request)
        assert pair.finish() == HEAVY


def test_the_random_vector_differs_with_the_batch_and_never_with_a_restart(protocol):
    with Pair.of() as pair, pair.again() as again:
        ours = pair.until(Type.BEGIN_REPLY, 1).front
        again.until(Type.BEGIN, 1)
        again.restart(*ROLES)
        assert again.until(Type.BEGIN_REPLY, 1).front == ours
        with Pair(TREE, *pair.reports, key=pair.key, terms=OTHER_TERMS["batch"]) as other:
            theirs = other.until(Type.BEGIN_REPLY, 1).front
    assert all(INNER.decode(INNER.subtract(ours, theirs)))


def test_the_threshold_follows_the_basis(protocol):
    query = over("30%", encoding="hex", raw_bits=4)
    with Pair.of(query) as pair, Pair(query, *pair.reports, terms=Terms(2, 20)) as dropped:
        assert (pair.finish(), dropped.finish()) == (HEAVY, {"a0": 6})


def test_the_terms_bind_the_task_the_number_the_list_and_the_reply(protocol):
    proposal = Proposal(2, 9, 3, bytes(range(96)))
    assert Proposal.decode(2, proposal.encode()) == proposal
    reply = proposal.encode_reply(True, np.array([True, True]))
    closings = {
        proposal.terms(b"task", 1, reply),
        proposal.terms(b"other", 1, reply),
        proposal.terms(b"task", 2, reply),
        proposal.terms(b"task", 1, proposal.encode_reply(True, np.array([True, False]))),
        replace(proposal, labels=bytes(96)).terms(b"task", 1, reply),
    }
    assert len(closings) == 5


@pytest.mark.parametrize("basis", [1, 10])
def test_a_basis_below_the_list_or_past_the_forwarded_reports_is_refused(protocol, basis):
    with pytest.raises(DecodeError, match="basis"):
        Proposal.decode(2, Proposal(2, 9, basis, bytes(96)).encode())
