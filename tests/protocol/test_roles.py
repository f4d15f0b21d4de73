"""Each aggregator's rules, against a peer that lies and clients that lie."""

from dataclasses import replace
from fractions import Fraction

import pytest

from poplar.crypto.shares import INNER, LEAF
from poplar.errors import AbortError, DecodeError, InputError, ProtocolError
from poplar.privacy.calibration import Privacy
from poplar.protocol.messages import Message, Type
from poplar.protocol.rules import Limits
from tests.model.cheats import late_failure, rows
from tests.model.vdaf import Vdaf
from tests.protocol.parties import (
    HEAVY,
    HISTOGRAM,
    OTHER,
    PAYLOAD,
    ROLES,
    TREE,
    VOTES,
    Pair,
    adding,
    failing,
    lying,
    place,
)
from tests.queries.runs import CTX, over

pytestmark = pytest.mark.usefixtures("protocol")
either_liar = pytest.mark.parametrize("liar", ROLES)
across_restarts = pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
# A query, one of its steps, and that step's field.
each_field = pytest.mark.parametrize(
    ("query", "step", "codec"),
    [(TREE, 1, INNER), (TREE, 3, LEAF), (HISTOGRAM, 0, LEAF)],
    ids=["inner", "leaf", "histogram"],
)


def each_sent(*vectors):
    """Each protocol, role, and vector that the role sends in that protocol."""
    cases = [(n, liar, what) for n in (1, 2) for liar in ROLES for what in vectors]
    cases.remove((2, "helper", "second"))
    return pytest.mark.parametrize(("protocol", "liar", "what"), cases, indirect=["protocol"])


def truth(query):
    return HEAVY | {"ff": 0} if query.candidates else HEAVY


def failing_at(level, count):
    return rows([late_failure(Vdaf.of(TREE.scheme), CTX, b"\xa0", level) for _ in range(count)])


def assert_ended_for_good(pair, name, cause):
    """It refuses to go on, and again after a restart, with no result."""
    assert pair[name].outcome is None
    with pytest.raises(AbortError, match=cause):
        pair[name].request() if name == "leader" else pair[name].respond(pair.transcript[0])
    pair.restart(name)
    with pytest.raises(AbortError, match=cause):
        pair[name]


def test_an_honest_run_takes_two_round_trips_a_level_and_one_to_end():
    with Pair.of() as pair:
        assert pair.finish() == HEAVY
        assert len(pair.transcript) == 2 * (2 * 4 + 1)
        assert pair.loads == {"leader": 1, "helper": 1}
        assert pair["leader"].request() is None


# Each step is answered for one input only.


@either_liar
@across_restarts
@pytest.mark.parametrize("kind", ["same level again", "a level too early"])
def test_a_message_out_of_turn_is_refused(liar, restart, kind):
    with Pair.of() as pair:
        for _ in range(4):
            pair.exchange()
        with pair.again() as other:
            other.finish()
        sent = other.transcript[ROLES.index(liar) :: 2]
        # Level 1 is over for the leader, and ends for the helper with the next request.
        pair["helper"].respond(pair.request())
        for message in sent[:4] if kind == "same level again" else sent[6:]:
            pair.restart(*[OTHER[liar]] * restart)
            with pytest.raises(ProtocolError, match=r"out of turn|expected|not finished"):
                pair.deliver(Message.decode(message))
        assert pair.finish() == HEAVY


@across_restarts
@each_field
@pytest.mark.parametrize("what", ["first", "second"])
def test_the_helper_refuses_a_changed_retry(restart, query, step, codec, what):
    with Pair.of(query) as pair:
        request = pair.until(Type.VERIFY, step)
        answer = pair.deliver(request)
        pair.restart(*["helper"] * restart)
        journal = dict(pair.journals["helper"])
        with pytest.raises(ProtocolError, match=f"{what} round differs"):
            pair.deliver(lying("leader", what, step, adding(codec, 1))(request))
        assert pair.journals["helper"] == journal
        assert pair.deliver(request) == answer
        assert pair.finish() == truth(query)


@across_restarts
@each_field
def test_the_helper_refuses_a_changed_share_that_would_lead_to_other_candidates(
    restart, query, step, codec
):
    with Pair.of(query) as pair:
        request = pair.until(Type.BEGIN, step + 1)
        answer = pair.deliver(request)
        pair.restart(*["helper"] * restart)
        with pytest.raises(ProtocolError, match="share differs"):
            pair.deliver(lying("leader", "share", step, adding(codec, -3, 3))(request))
        assert pair.deliver(request) == answer
        assert pair.finish() == truth(query)


@across_restarts
@each_field
def test_the_leader_refuses_a_second_first_round(restart, query, step, codec):
    with Pair.of(query) as pair:
        reply = pair.until(Type.BEGIN_REPLY, step)
        pair.deliver(reply)
        released = pair.request()
        pair.restart(*["leader"] * restart)
        with pytest.raises(ProtocolError, match="first round differs" if restart else "expected"):
            pair.deliver(lying("helper", "first", step, adding(codec, 1))(reply))
        assert pair.finish() == truth(query)
        assert released in pair.transcript


@each_field
def test_the_leader_refuses_other_rejections_after_a_crash_within_the_step(query, step, codec):
    with Pair.of(query) as pair:
        reply = pair.until(Type.VERIFY_REPLY, step)
        pair.deliver(reply)
        pair.restart("leader")
        journal = pair.journals["leader"]
        # As if the process had died right after it journaled its share.
        while next(reversed(journal)) != f"{step}/share":
            journal.popitem()
        pair.deliver(pair.again().until(Type.BEGIN_REPLY, step))
        with pytest.raises(ProtocolError, match=r"(second round|list of failures) differs"):
            pair.deliver(failing("helper", step, codec, 1)(reply))
        assert pair.finish() == truth(query)


@pytest.mark.parametrize("name", ROLES)
@pytest.mark.parametrize("change", ["query", "size", "key", "search"])
def test_a_restart_that_would_sketch_a_level_differently_is_refused(name, change, monkeypatch):
    """Two first rounds under one mask differ by a value that names the client's prefix."""
    with Pair.of() as pair:
        pair.deliver(pair.until(Type.VERIFY, 2))
        request = pair.again().until(Type.BEGIN, 2)
        pair.restart(name)
        if change == "query":
            pair.query = over(4, encoding="hex", raw_bits=4)
        elif change == "size":
            pair.size -= 1
        elif change == "key":
            pair.key = bytes(32)
        else:  # as an upgrade might
            monkeypatch.setattr(type(pair.query), "cutoff", lambda *_: 5)
        with pytest.raises(ProtocolError, match="differs"):
            pair.request() if name == "leader" else pair.deliver(request)


# Each side derives the reports and the candidates itself.


@each_field
@each_sent("first", "second")
def test_a_round_over_a_smaller_report_set_is_refused(liar, query, step, codec, what):
    elements = 3 if (Pair.protocol, what) == (1, "first") else 1
    with Pair.of(query) as pair:
        with pytest.raises(DecodeError, match=f"{what} round"):
            pair.finish(lying(liar, what, step, lambda data: data[: -elements * codec.size]))
        assert f"{step}/share" not in pair.journals[OTHER[liar]]
        assert pair.finish() == truth(query)


@pytest.mark.parametrize(
    ("query", "theirs", "votes"),
    [
        (TREE, TREE, VOTES[:-1]),
        (TREE, over(1, encoding="hex", raw_bits=4), VOTES),
        (HISTOGRAM, replace(HISTOGRAM, candidates=("a0", "30", "b0")), VOTES),
        (replace(HISTOGRAM, privacy=Privacy(1, 1e-9)), HISTOGRAM, VOTES),
    ],
    ids=["fewer reports", "lower threshold", "other set", "no noise"],
)
def test_the_helper_touches_no_report_for_another_query_or_batch(query, theirs, votes):
    with Pair.of(query) as pair, Pair.of(theirs, votes) as liar:
        liar.key = pair.key
        with pytest.raises(ProtocolError, match="are not the helper's"):
            pair["helper"].respond(liar.request())
        assert not pair.loads


def test_the_helper_refuses_candidates_that_the_opened_counts_do_not_lead_to():
    with Pair.of() as pair, pytest.raises(ProtocolError, match="are not the helper's"):
        # The leader sees 4 and 1 votes under 00 and 01, and shows the helper 2 and 3.
        pair.finish(lying("leader", "share", 1, adding(INNER, -2, 2)))


@either_liar
@pytest.mark.parametrize("change", [lambda d: d[:-8], lambda d: d + bytes(8)], ids=["less", "more"])
def test_a_share_for_other_candidates_is_refused(liar, change):
    with Pair.of() as pair:
        with pytest.raises(DecodeError, match="share"):
            pair.finish(lying(liar, "share", 1, change))
        assert pair.finish() == HEAVY


# Failed reports.


# The leader's second round uses the first sum only, so a helper has no other to shift.
@pytest.mark.parametrize(
    ("protocol", "liar", "shift"),
    [
        *((number, liar, (1,)) for number in (1, 2) for liar in ROLES),
        (1, "leader", (0, 1)),
        (1, "leader", (0, 0, 1)),
    ],
    indirect=["protocol"],
)
@each_field
@pytest.mark.parametrize("first_vote", ["a0", "e0"])
def test_a_shifted_first_round_fails_the_report_whatever_its_string(
    liar, query, step, codec, shift, first_vote
):
    with Pair.of(query, [first_vote, *VOTES]) as pair:
        assert pair.finish(lying(liar, "first", step, adding(codec, *shift))) == truth(query)
        assert pair["leader"].outcome.rejected == 1


def test_a_report_that_fails_one_level_stays_out_of_the_later_ones():
    with Pair.of(TREE, VOTES, failing_at(1, 2)) as pair:
        assert pair.finish() == HEAVY
        assert [level.live for level in pair["helper"].outcome.levels] == [14, 12, 12, 12]


def test_children_that_outweigh_their_parent_do_not_abort():
    vdaf = Vdaf.of(TREE.scheme)

    def value(level, k):
        return [0, 0] if level < 3 else [1, k]

    latecomers = rows([vdaf.shard(CTX, b"\x30", value=value) for _ in range(5)])
    with Pair.of(TREE, VOTES, latecomers) as pair:
        assert pair.finish() == {"a0": 6, "30": 9}
        assert pair["leader"].outcome.rejected == 0


# Impossible counts.


@either_liar
@each_field
@pytest.mark.parametrize(
    ("amounts", "cause"),
    [((13,), "exceed"), ((2, 1), "exceed"), ((-7, 7), "negative"), ((2**62,), "exceed")],
    ids=["one inflated", "sum inflated", "negative", "huge"],
)
def test_impossible_counts_abort_for_good(liar, query, step, codec, amounts, cause):
    with Pair.of(query) as pair:
        with pytest.raises(AbortError, match=cause):
            pair.finish(lying(liar, "share", step, adding(codec, *amounts)))
        assert_ended_for_good(pair, OTHER[liar], cause)


@either_liar
@pytest.mark.parametrize(
    "amounts", [(2**64,), (2**200, -(2**200)), (LEAF.modulus // 2,), (2**254, 2**254 - 19)]
)
def test_a_huge_leaf_count_aborts_cleanly(liar, amounts):
    with Pair.of() as pair:
        with pytest.raises(AbortError, match="level 3"):
            pair.finish(lying(liar, "share", 3, adding(LEAF, *amounts)))
        assert_ended_for_good(pair, OTHER[liar], "level 3")


@either_liar
@pytest.mark.parametrize(("sign", "cause"), [(1, "exceed"), (-1, "negative")])
def test_counts_beyond_what_noise_explains_abort(liar, sign, cause):
    query = replace(HISTOGRAM, privacy=Privacy(1, 1e-9))
    beyond = 2 * query.mechanism(len(VOTES)).error + len(VOTES) + 1
    with Pair.of(query) as pair, pytest.raises(AbortError, match=cause):
        pair.finish(lying(liar, "share", 0, adding(LEAF, sign * beyond)))


@either_liar
def test_under_noise_one_count_above_its_ceiling_aborts_though_the_sum_is_possible(liar):
    candidates = tuple(f"{n:02x}" for n in range(1, 145))
    query = replace(HISTOGRAM, candidates=candidates, privacy=Privacy(1, 1e-9))
    # The sum of 144 counts may be 12 times the error too high, and has a deviation of 1.5 times it.
    beyond = 2 * query.mechanism(len(VOTES)).error + len(VOTES) + 1
    with Pair.of(query) as pair, pytest.raises(AbortError, match="exceed"):
        pair.finish(lying(liar, "share", 0, adding(LEAF, beyond)))


@either_liar
def test_under_noise_a_small_lift_to_every_count_aborts(liar):
    candidates = tuple(f"{n:02x}" for n in range(256))
    query = replace(HISTOGRAM, candidates=candidates, privacy=Privacy(1, 1e-9))
    lift = query.mechanism(len(VOTES)).error // 6
    with Pair.of(query) as pair, pytest.raises(AbortError, match="exceed"):
        pair.finish(lying(liar, "share", 0, adding(LEAF, *[lift] * 256)))


# Limits on the batch.


@either_liar
@pytest.mark.parametrize(
    ("limits", "cause"),
    [(Limits(max_rejected=Fraction(1, 6)), "3 of 12"), (Limits(min_batch=10), "only 9")],
    ids=["too many rejected", "under the minimum"],
)
def test_a_peer_that_fails_too_many_reports_gets_no_share(liar, limits, cause):
    with Pair.of(limits=limits) as pair:
        with pytest.raises(AbortError, match=cause):
            pair.finish(failing(liar, 1, INNER, 3))
        assert "1/share" not in pair.journals[OTHER[liar]]
        assert_ended_for_good(pair, OTHER[liar], cause)


@pytest.mark.parametrize("limits", [Limits(max_rejected=Fraction(1, 7)), Limits(min_batch=12)])
def test_a_batch_right_at_its_limit_is_collected(limits):
    with Pair.of(TREE, VOTES, failing_at(2, 2), limits=limits) as pair:
        assert pair.finish() == HEAVY


def test_rejections_add_up_over_levels_and_restarts():
    cheats = failing_at(0, 1), failing_at(2, 1)
    with Pair.of(TREE, VOTES, *cheats, limits=Limits(max_rejected=Fraction(1, 10))) as pair:
        request = pair.until(Type.VERIFY, 2)
        pair.restart("helper")
        with pytest.raises(AbortError, match="2 of 14"):
            pair.deliver(request)


@pytest.mark.parametrize("name", ROLES)
@pytest.mark.parametrize(
    ("query", "limits", "error", "cause"),
    [
        (TREE, Limits(min_batch=13), ProtocolError, "minimum is 13"),
        (replace(TREE, privacy=Privacy(1, 1e-9)), Limits(), InputError, "noise"),
    ],
)
def test_too_small_a_batch_is_refused_before_any_report_is_used(name, query, limits, error, cause):
    with Pair.of(query, limits=limits) as pair:
        with pytest.raises(error, match=cause):
            pair[name]
        assert not pair.loads
        assert not pair.journals[name]


# Malformed messages.


def malformed(message):
    data = message.encode()
    yield from (data[:size] for size in {0, 1, 13, len(data) - 1})
    yield data + b"\0"
    yield from (bytes([other]) + data[1:] for other in {*range(4)} - {message.protocol})
    yield from (data[:1] + bytes([kind]) + data[2:] for kind in {*range(6)} - {message.type})
    yield message._replace(step=2**32 - 1).encode()
    yield data[:6] + b"\xff" * 8 + data[14:]
    if message.front or message.back:
        yield message._replace(front=b"", back=b"").encode()


@pytest.mark.parametrize("query", [TREE, HISTOGRAM, PAYLOAD], ids=["tree", "histogram", "payload"])
def test_a_malformed_message_is_refused_at_every_step_and_changes_nothing(query):
    with Pair.of(query) as clean, clean.again() as pair:
        expected = clean.finish()
        for request, response in zip(clean.transcript[::2], clean.transcript[1::2], strict=True):
            assert pair.request() == request
            for data in malformed(Message.decode(request)):
                with pytest.raises((DecodeError, ProtocolError)) as refusal:
                    pair["helper"].respond(data)
                assert not isinstance(refusal.value, AbortError)
            assert pair["helper"].respond(request) == response
            for data in malformed(Message.decode(response)):
                with pytest.raises((DecodeError, ProtocolError)) as refusal:
                    pair["leader"].receive(data)
                assert not isinstance(refusal.value, AbortError)
            pair["leader"].receive(response)
        assert pair.finish() == expected == truth(query)
        assert pair.journals == clean.journals


@each_field
@each_sent("first", "second", "share")
def test_an_element_at_the_modulus_is_refused(liar, query, step, codec, what):
    def spoil(data):
        return data[: -codec.size] + codec.modulus.to_bytes(codec.size, "little")

    with Pair.of(query) as pair:
        with pytest.raises(DecodeError, match="modulus"):
            pair.finish(lying(liar, what, step, spoil))
        assert pair.finish() == truth(query)


@either_liar
def test_a_refusal_shows_no_key_or_share(liar):
    with Pair.of() as pair:
        message = pair.until(*place(liar, "second", 1)[:2])
        with pytest.raises(ProtocolError) as refusal:
            pair.deliver(message._replace(step=9))
        shown = f"{refusal.value!r} {message!r} {pair[OTHER[liar]].party.step!r}"
        for secret in filter(None, (pair.key, message.front, message.back)):
            assert secret[:8].hex() not in shown
            assert repr(secret[:8])[2:-1] not in shown
