"""A role that is rebuilt from its journal sends what it sent before, noise included."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from poplar.crypto.shares import INNER, LEAF
from poplar.privacy.calibration import Privacy
from poplar.privacy.noise import Noise
from poplar.protocol.messages import Message, Type
from tests.model.cheats import late_failure, rows, weighted
from tests.model.vdaf import Vdaf
from tests.privacy.distributions import follows, masses, unrelated
from tests.protocol.parties import (
    HEAVY,
    HISTOGRAM,
    PAYLOAD,
    ROLES,
    TREE,
    VOTES,
    Crash,
    Pair,
    place,
)
from tests.queries.runs import CTX, over

NOISY_TREE = over(300, encoding="hex", raw_bits=4, privacy=Privacy(1, 1e-9))
NOISY_HISTOGRAM = replace(HISTOGRAM, privacy=Privacy(0.01, 1e-9, "laplace"))

pytestmark = pytest.mark.usefixtures("protocol")
each_role = pytest.mark.parametrize("name", ROLES)


@pytest.fixture(
    scope="module",
    params=[
        TREE,
        replace(TREE, stride=3),
        HISTOGRAM,
        pytest.param(PAYLOAD, marks=pytest.mark.slow),
    ],
    ids=["tree", "stride", "histogram", "payload"],
)
def clean(request, protocol):
    """An undisturbed collection, in which one report fails on the second counted level, if any."""
    query = request.param
    vdaf, index = Vdaf.of(query.scheme), query.measure(["a0"])[0][0].tobytes()
    if query.long_strings:
        cheat = weighted(vdaf, CTX, index, 2, bytes(query.scheme.payload_size))
    else:
        cheat = late_failure(vdaf, CTX, index, query.levels[:2][-1])
    with Pair.of(query, VOTES, rows([cheat])) as pair:
        assert pair.finish() == (HEAVY | {"ff": 0} if query.candidates else HEAVY)
        assert pair["leader"].outcome.rejected == 1
        yield pair


def assert_same_end(pair, clean):
    assert pair.finish() == clean.finish()
    assert pair["leader"].outcome == clean["leader"].outcome
    assert pair.journals == clean.journals
    assert set(pair.transcript) == set(clean.transcript)


def test_the_helper_restarts_around_every_message(clean):
    with clean.again() as pair:
        for request, response in zip(clean.transcript[::2], clean.transcript[1::2], strict=True):
            pair.restart("helper")
            assert pair["helper"].respond(request) == response
            pair.restart("helper")
            pair.exchange()
        assert pair.transcript == clean.transcript
        assert_same_end(pair, clean)


@pytest.mark.parametrize("names", [("leader",), ROLES], ids=["leader", "both"])
def test_the_leader_restarts_with_every_reply_lost_once(clean, names):
    with clean.again() as pair:
        lost = set()
        while (request := pair.request()) is not None:
            if request in lost:
                pair.exchange()
            else:
                lost.add(request)
                pair.transcript += [request, pair["helper"].respond(request)]
                pair.restart(*names)
        pair.restart(*names)
        assert_same_end(pair, clean)


def run_through_crash(pair, name):
    with pytest.raises(Crash):
        pair.finish()
    pair.restart(name)
    return pair.finish()


@each_role
@pytest.mark.parametrize("durable", [False, True], ids=["lost", "durable"])
def test_a_crash_at_any_journal_write_changes_nothing(clean, name, durable):
    writes = range(1, clean.journals[name].writes + 1)
    # The payload scheme's 64 levels are all alike, but for the first and the last.
    for write in writes if len(writes) < 30 else [*writes[:4], *writes[-9:]]:
        with clean.again() as pair:
            pair.journals[name].crash_at, pair.journals[name].durable = write, durable
            run_through_crash(pair, name)
            assert_same_end(pair, clean)


def test_a_stale_request_after_a_restart_does_not_wedge_the_helper():
    with Pair.of() as pair:
        stale = pair.again().until(Type.BEGIN, 1)
        pair.until(Type.BEGIN, 2)
        pair.restart("helper")
        pair.deliver(stale)
        assert pair.finish() == HEAVY


def test_a_finished_collection_is_served_from_the_journal_alone(clean):
    with clean.again() as pair:
        pair.finish()
        pair.restart(*ROLES)
        pair.loads.clear()
        assert pair["helper"].respond(clean.transcript[-2]) == clean.transcript[-1]
        assert_same_end(pair, clean)
        assert not pair.loads


def one_version_of_each(transcript):
    versions = Counter(Message.decode(data)[:2] for data in set(transcript))
    return set(versions.values()) == {1}


@pytest.mark.parametrize(
    ("query", "votes"), [(NOISY_TREE, VOTES * 100), (NOISY_HISTOGRAM, VOTES)], ids=["tree", "set"]
)
@pytest.mark.parametrize("names", [(), ("leader",), ("helper",), ROLES], ids=str)
def test_no_retry_or_restart_draws_fresh_noise_for_a_released_step(
    query, votes, names, monkeypatch
):
    takes, take = [], Noise.draw
    monkeypatch.setattr(Noise, "draw", lambda noise, s: takes.append(len(s)) or take(noise, s))
    with Pair.of(query, votes) as pair:
        lost = set()
        while (request := pair.request()) is not None:
            if (step := Message.decode(request)[:2]) in lost:
                pair.exchange()
            else:
                lost.add(step)
                pair.transcript += [request, pair["helper"].respond(request)]
                pair.restart(*names)
        pair.finish()
        assert one_version_of_each(pair.transcript)
        levels = pair["leader"].outcome.levels
        assert takes == [level.candidates for level in levels for _ in ROLES]


@each_role
@pytest.mark.parametrize("durable", [False, True], ids=["lost", "durable"])
def test_no_crash_releases_two_noised_shares_of_a_step(name, durable):
    with Pair.of(NOISY_HISTOGRAM) as clean:
        clean.finish()
    for write in range(1, clean.journals[name].writes + 1):
        with clean.again() as pair:
            pair.journals[name].crash_at, pair.journals[name].durable = write, durable
            run_through_crash(pair, name)
            assert one_version_of_each(pair.transcript)


def released(pair, name, step):
    kind, number, part = place(name, "share", step)
    messages = map(Message.decode, pair.transcript)
    return next(getattr(m, part) for m in messages if (m.type, m.step) == (kind, number))


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("protocol", [2], indirect=True)
def test_each_aggregator_alone_adds_the_whole_noise(noise):
    """The noise is what a share differs by from that of the same reports without privacy."""
    exact = replace(HISTOGRAM, candidates=tuple(f"{n:04x}" for n in range(20_000)), max_bytes=2)
    query = replace(exact, privacy=Privacy(0.5, 1e-9, noise))
    with Pair.of(exact) as plain, Pair(query, *plain.reports) as noisy:
        plain.finish()
        noisy.finish()
    scale, added = query.mechanism(len(VOTES)).scale, []
    for name in ROLES:
        difference = LEAF.subtract(released(noisy, name, 0), released(plain, name, 0))
        added.append(np.array(LEAF.decode_signed(difference)))
        assert follows(added[-1], masses(noise, scale))
        # What it would be if the two only added enough together.
        assert not follows(added[-1], masses(noise, scale / 2**0.5))
    assert unrelated(*added)


@each_role
@pytest.mark.parametrize("protocol", [2], indirect=True)
def test_each_aggregator_adds_noise_on_inner_levels_too(name):
    exact = over(300, encoding="hex", raw_bits=24, stride=8)
    query = replace(exact, privacy=Privacy(1, 1e-9))
    with Pair.of(exact, ["abcdef"] * 600) as plain, Pair(query, *plain.reports) as noisy:
        plain.finish()
        noisy.finish()
    added = [
        INNER.decode_signed(INNER.subtract(released(noisy, name, s), released(plain, name, s)))
        for s in (0, 1)
    ]
    assert added[0] != added[1]
    assert follows(added[0] + added[1], masses("gaussian", query.mechanism(600).scale))
