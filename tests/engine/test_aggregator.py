"""`Aggregator`, one party's side of a whole batch."""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import AggParam, Aggregator, DecodeError, Poplar1, PoplarError, ProtocolError
from tests.crypto.support import CTX, KEY, around, depths, each_backend, index, indices, prefix
from tests.crypto.vectors import POPLAR1_FILES, load, report_of
from tests.model import cheats
from tests.model.field import P64, add, decode, encode
from tests.model.vdaf import Report, Vdaf

LEVEL_0 = AggParam(0, [b"\x00", b"\x80"])
STRINGS = [index(n, 4) for n in (1, 1, 6, 13)]


def honest(bits, strings):
    nonces = [os.urandom(16) for _ in strings]
    vdaf = Poplar1(bits)
    return [Report(n, *vdaf.shard(CTX, s, n)) for s, n in zip(strings, nonces, strict=True)]


def aggregators(bits, reports, key=KEY, ctx=CTX):
    both = [Aggregator(Poplar1(bits), agg_id, key, ctx) for agg_id in (0, 1)]
    for report in reports:
        for aggregator, share in zip(both, report.inputs, strict=True):
            aggregator.add(report.nonce, report.public, share)
    return both


def conclude(both, first, p=P64):
    """The counts, from the first-round messages on."""
    second = [both[0].check(first[1]), both[1].check(first[0])]
    return add(p, decode(p, both[0].finish(second[1])), decode(p, both[1].finish(second[0])))


def count(both, bits, level, prefixes):
    first = [aggregator.sketch(AggParam(level, prefixes)) for aggregator in both]
    return conclude(both, first, Vdaf("POPLAR1", bits).field(level))


def plain(strings, level, prefixes):
    counter = Counter(prefix(string, level) for string in strings)
    return [counter[x] for x in prefixes]


def rejected(both):
    assert list(both[0].rejected) == list(both[1].rejected)
    return list(both[0].rejected)


@pytest.mark.parametrize("name", POPLAR1_FILES)
def test_every_message_of_the_vectors(shared, backend, name):
    vector = load(shared, name)
    entries, param = vector["reports"], AggParam.decode(vector["agg_param"])
    both = aggregators(vector["bits"], map(report_of, entries), vector["verify_key"], vector["ctx"])
    first, second = (
        [b"".join(entry["verifier_shares"][turn][agg_id] for entry in entries) for agg_id in (0, 1)]
        for turn in (0, 1)
    )
    shares = vector["agg_shares"] or [Poplar1(vector["bits"]).agg_init(param)] * 2
    for agg_id, aggregator in enumerate(both):
        assert aggregator.sketch(param) == first[agg_id]
        assert aggregator.check(first[1 - agg_id]) == second[agg_id]
        assert aggregator.finish(second[1 - agg_id]) == shares[agg_id]
    assert rejected(both) == [entry["nonce"] for entry in entries if not entry["out_shares"]]


@pytest.mark.parametrize("name", [name for name in POPLAR1_FILES if "resample" in name])
def test_resampled_draws_match_the_model_in_any_lane_and_on_the_levels_after(shared, name):
    vector = load(shared, name)
    bits, ctx, key = vector["bits"], vector["ctx"], vector["verify_key"]
    model, param = Vdaf("POPLAR1", bits), AggParam.decode(vector["agg_param"])
    reports = [report_of(entry) for entry in vector["reports"]]
    reports[:0] = [model.shard(ctx, index(n, bits)) for n in range(3)]
    leaves, plan = [x.ljust((bits + 7) // 8, b"\0") for x in param.prefixes], []
    for level in sorted({*range(min(param.level + 3, bits)), bits - 1}):
        prefixes = sorted({prefix(leaf, level) for leaf in leaves})
        plan.append(
            (level, prefixes, [model.verify(key, ctx, level, prefixes, r) for r in reports])
        )
    for backend in each_backend():
        both = aggregators(bits, reports, key, ctx)
        for level, prefixes, runs in plan:
            first = [aggregator.sketch(AggParam(level, prefixes)) for aggregator in both]
            assert first == [b"".join(run.first[b] for run in runs) for b in (0, 1)], backend
            p = model.field(level)
            assert conclude(both, first, p) == add(p, *(out for run in runs for out in run.out))


@given(data=st.data(), bits=depths)
def test_counts_at_any_rising_levels_equal_a_plain_count(backend, data, bits):
    strings = data.draw(st.lists(indices(bits), min_size=1, max_size=5))
    strings = data.draw(st.lists(st.sampled_from(strings), min_size=1, max_size=20))
    both = aggregators(bits, honest(bits, strings))
    for level in sorted(data.draw(st.sets(st.integers(0, bits - 1), min_size=1))):
        prefixes = around(strings, level)
        assert count(both, bits, level, prefixes) == plain(strings, level, prefixes)
    assert rejected(both) == []


@pytest.mark.parametrize("bits", [1, 3, 9])
@pytest.mark.parametrize("reports", [0, 1, 7, 8, 9])
def test_few_reports_and_odd_lengths_are_counted(backend, bits, reports):
    strings = [index(5 * n % 2**bits, bits) for n in range(reports)]
    both = aggregators(bits, honest(bits, strings))
    for level in range(bits):
        prefixes = around([index(0, bits), *strings], level)
        assert count(both, bits, level, prefixes) == plain(strings, level, prefixes)


def test_no_prefixes_give_no_counts(backend):
    both = aggregators(4, honest(4, STRINGS))
    assert [count(both, 4, level, []) for level in (0, 1, 3)] == [[], [], []]
    assert rejected(both) == []


@pytest.mark.parametrize("failing", [2, 3])
def test_a_report_that_fails_a_late_level_is_dropped_from_then_on(backend, failing):
    cheat = cheats.late_failure(Vdaf("POPLAR1", 4), CTX, STRINGS[0], failing)
    both = aggregators(4, [cheat, *honest(4, STRINGS)])
    for level in range(4):
        voters, prefixes = STRINGS + STRINGS[:1] * (level < failing), around(STRINGS, level)
        assert count(both, 4, level, prefixes) == plain(voters, level, prefixes)
        assert rejected(both) == [cheat.nonce] * (level >= failing)


def test_every_report_can_be_rejected(backend):
    reports = [forge(Vdaf("POPLAR1", 4), CTX, STRINGS[0]) for forge in cheats.CHEATS.values()]
    both = aggregators(4, reports)
    for level in range(4):
        assert count(both, 4, level, around(STRINGS[:1], level)) == [0, 0]
    assert rejected(both) == [report.nonce for report in reports]


@pytest.mark.parametrize("position", range(3))
def test_a_shifted_first_round_makes_the_sketch_fail(backend, position):
    reports = honest(4, STRINGS)
    both = aggregators(4, reports)
    first = [aggregator.sketch(LEVEL_0) for aggregator in both]
    shifted = decode(P64, first[1])
    shifted[position] += 1
    # The leader sees the shift, and the helper, which adds the public terms, plays along.
    also = decode(P64, first[0])
    also[position] += 1
    assert conclude(both, [encode(P64, also), encode(P64, shifted)]) == [2, 1]
    assert rejected(both) == [reports[0].nonce]


def test_a_report_with_two_different_public_shares_is_dropped_by_both(backend):
    both, [report] = aggregators(4, honest(4, STRINGS)), honest(4, STRINGS[:1])
    other, _ = Poplar1(4).shard(CTX, STRINGS[0], report.nonce)
    both[0].add(report.nonce, report.public, report.inputs[0])
    both[1].add(report.nonce, other, report.inputs[1])
    assert count(both, 4, 0, LEVEL_0.prefixes) == [3, 1]
    assert rejected(both) == [report.nonce]


def test_a_repeated_report_or_nonce_counts_once():
    reports = honest(4, STRINGS)
    both, nonce = aggregators(4, reports), reports[0].nonce
    for again in (reports[0], Report(nonce, *Poplar1(4).shard(CTX, STRINGS[-1], nonce))):
        for aggregator, share in zip(both, again.inputs, strict=True):
            assert not aggregator.add(again.nonce, again.public, share)
    assert count(both, 4, 0, LEVEL_0.prefixes) == [3, 1]


def test_a_malformed_report_is_refused_and_does_not_use_up_its_nonce():
    [report], both = honest(3, [b"\x20"]), aggregators(3, [])
    for aggregator, share in zip(both, report.inputs, strict=True):
        for shares in [
            (report.public[:-1], share),
            (report.public, share + b"\0"),
            (b"\xc0" + report.public[1:], share),
            (report.public, share[:-32] + b"\xff" * 32),
        ]:
            with pytest.raises(DecodeError):
                aggregator.add(report.nonce, *shares)
        aggregator.add(report.nonce, report.public, share)
    assert count(both, 3, 0, LEVEL_0.prefixes) == [1, 0]


@pytest.mark.parametrize(
    ("level", "prefixes"),
    [
        pytest.param(2, [b"\x00", b"\x00"], id="duplicate"),
        pytest.param(2, [b"\x20", b"\x00"], id="unsorted"),
        pytest.param(2, [b"\x00", b"\x80"], id="no parent"),
        pytest.param(1, [b"\x00"], id="same level"),
        pytest.param(0, [b"\x00"], id="earlier level"),
        pytest.param(4, [b"\x00"], id="below the leaves"),
    ],
)
def test_an_invalid_parameter_is_refused_and_changes_nothing(level, prefixes):
    both = aggregators(4, honest(4, STRINGS))
    assert count(both, 4, 1, [b"\x00", b"\x40"]) == [2, 1]
    with pytest.raises(ProtocolError):
        both[0].sketch(AggParam(level, prefixes))
    assert count(both, 4, 2, [b"\x00", b"\x60"]) == [2, 1]


def test_an_empty_or_malformed_message_is_refused_and_changes_nothing():
    both = aggregators(4, honest(4, STRINGS))

    def refuse(step, good):
        for message in (b"", good[:-1], good[:-8], good + bytes(8), good[:-8] + b"\xff" * 8):
            with pytest.raises(DecodeError):
                step(message)

    first = [aggregator.sketch(LEVEL_0) for aggregator in both]
    refuse(both[0].check, first[1])
    second = [both[0].check(first[1]), both[1].check(first[0])]
    refuse(both[0].finish, second[1])
    shares = [both[0].finish(second[1]), both[1].finish(second[0])]
    assert list(Poplar1(4).unshard(LEVEL_0, shares, 4)) == [3, 1]


def test_each_step_is_answered_once_and_in_order():
    leader, helper = aggregators(4, honest(4, STRINGS))
    [late] = honest(4, STRINGS[:1])
    steps = {
        "add": lambda: leader.add(late.nonce, late.public, late.inputs[0]),
        "sketch": lambda: leader.sketch(AggParam(1, [b"\x00"])),
        "check": lambda: leader.check(bytes(4 * 24)),
        "finish": lambda: leader.finish(bytes(4 * 8)),
    }

    def refuse(*names):
        for name in names:
            with pytest.raises(ProtocolError):
                steps[name]()

    refuse("check", "finish")
    first = leader.sketch(LEVEL_0), helper.sketch(LEVEL_0)
    refuse("add", "sketch", "finish")
    second = leader.check(first[1]), helper.check(first[0])
    refuse("add", "sketch", "check")
    shares = [leader.finish(second[1]), helper.finish(second[0])]
    refuse("add", "check", "finish")
    assert list(Poplar1(4).unshard(LEVEL_0, shares, 4)) == [3, 1]


def test_two_aggregators_on_two_threads_count_exactly(backend):
    strings = [index(n * n % 256, 8) for n in range(300)]
    both = aggregators(8, honest(8, strings))
    with ThreadPoolExecutor(2) as pool:
        for level in range(7):
            prefixes = around(strings, level)
            first = list(pool.map(Aggregator.sketch, both, [AggParam(level, prefixes)] * 2))
            assert conclude(both, first) == plain(strings, level, prefixes)


def test_repr_and_errors_show_no_key_or_share():
    key, [report] = os.urandom(32), honest(4, STRINGS[:1])
    leader, _ = aggregators(4, [report], key)
    with pytest.raises(PoplarError) as short_share:
        leader.add(bytes(16), report.public, report.inputs[0][:-1])
    with pytest.raises(PoplarError) as long_key:
        Aggregator(Poplar1(4), 0, key + b"!", CTX)
    shown = f"{leader!r} {short_share.value!r} {long_key.value!r}"
    for secret in (key, report.inputs[0]):
        assert secret[:8].hex() not in shown
        assert repr(secret[:8])[2:-1] not in shown
