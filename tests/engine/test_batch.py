"""`LocalBatch` beyond the draft: the common challenge, skipped levels and wide strides."""

import random
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.crypto.aggparam import AggParam
from poplar.crypto.kernel import Walk, aligned, worth_keeping
from poplar.crypto.scheme import Kind, Scheme
from poplar.engine import blocks
from poplar.errors import DecodeError, InputError, ProtocolError
from tests.crypto.batches import model_levels, pair, run_level, shard
from tests.crypto.support import CTX, KEY, around, each_backend, index, prefix
from tests.crypto.vectors import POPLAR1_FILES, load, report_of
from tests.model import cheats
from tests.model.field import P64
from tests.model.vdaf import Vdaf

SEED = bytes(range(32))
SCHEME = Scheme(Kind.POPLAR1, 4)
STRINGS = [index(n, 4) for n in (1, 1, 6, 13)]
LEVEL_0 = AggParam(0, [b"\x00", b"\x80"])


def plain(strings, level, prefixes):
    counter = Counter(prefix(string, level) for string in strings)
    return [counter[x] for x in prefixes]


@given(kind=st.sampled_from(Kind), entropy=st.integers(0))
def test_both_protocols_count_and_reject_alike_with_and_without_skipped_levels(kind, entropy):
    bits, rng = 12, random.Random(entropy)
    scheme = Scheme(kind, bits, 3 * (kind is Kind.PAYLOAD))
    vdaf = Vdaf.of(scheme)
    # Each string has some bits of its own and then padding. It is set aside where they end.
    ends = {index(rng.getrandbits(n) << bits - n, bits): n for n in rng.choices(range(1, 9), k=4)}
    holders = rng.choices(list(ends), k=9)
    reports = [vdaf.shard(CTX, string) for string in holders[:6]]
    # A cheat on the padding is met only by a search that verifies its level.
    late = rng.randrange(ends[holders[6]], bits)
    reports.append(cheats.late_failure(vdaf, CTX, holders[6], late))
    reports += [rng.choice(list(cheats.CHEATS.values()))(vdaf, CTX, s) for s in holders[7:]]

    def search(skip, seed):
        found = {}
        with pair(scheme, cheats.rows(reports)) as batches:
            for level in vdaf.levels:
                counted = [s for s in ends if not skip or level < ends[s] or level == bits - 1]
                if prefixes := around(counted, level):
                    result = run_level(batches, level, prefixes, seed and rng.randbytes(32))
                    found[level] = prefixes, result.counts(vdaf.field(level)), result.live
        return found

    for skip in (False, True):
        found = search(skip, None)
        assert search(skip, SEED) == found
        caught = late in found and prefix(holders[6], late) in found[late][0]
        for level, (prefixes, counts, live) in found.items():
            passes = not (caught and level >= late)
            assert live == [True] * 6 + [passes, False, False]
            assert counts == plain(holders[: 6 + passes], level, prefixes)


@pytest.mark.parametrize("width", [255, 256, 257, 600])
def test_a_common_challenge_checks_every_candidate_of_a_wide_level(backend, width):
    scheme = Scheme(Kind.POPLAR1, 11)
    strings = [index(2 * n, 11) for n in (0, 63, 64, 254, width - 1)]
    reports = [
        cheats.weighted(Vdaf.of(scheme), CTX, s, weight) for s in strings for weight in (1, 2)
    ]
    prefixes = [index(n, 10) for n in range(width)]
    with pair(scheme, cheats.rows(reports)) as batches:
        result = run_level(batches, 9, prefixes, SEED)
    assert result.live == [True, False] * 5
    assert result.counts(P64) == plain(strings, 9, prefixes)


@pytest.mark.parametrize("name", [name for name in POPLAR1_FILES if "resample" in name])
def test_draws_that_are_resampled_on_a_skipped_level_or_a_counted_one_match_the_model(shared, name):
    vector = load(shared, name)
    scheme, ctx = Scheme(Kind.POPLAR1, vector["bits"]), vector["ctx"]
    reports, param = list(map(report_of, vector["reports"])), AggParam.decode(vector["agg_param"])
    leaves = [x.ljust(scheme.index_size, b"\0") for x in param.prefixes]
    for level in range(param.level, min(param.level + 2, scheme.bits)):
        plan = [(level, [prefix(leaf, level) for leaf in leaves])]
        [expected] = model_levels(scheme, reports, plan, ctx, seed=SEED)
        for backend in each_backend():
            with pair(scheme, cheats.rows(reports), ctx) as batches:
                assert run_level(batches, *plan[0], SEED) == expected, backend


def test_sides_with_different_seeds_reject_every_report():
    with pair(SCHEME, shard(SCHEME, STRINGS)) as (leader, helper):
        first = leader.sketch(LEVEL_0, SEED), helper.sketch(LEVEL_0, KEY[::-1])
        assert helper.verify(first[0], leader.check(first[1])).tolist() == [0, 1, 2, 3]


def test_a_refused_seed_or_round_changes_nothing():
    with pair(SCHEME, shard(SCHEME, STRINGS)) as (leader, helper):
        for seed in (b"", SEED[:31], SEED + b"!", "x" * 32):
            with pytest.raises(InputError, match="seed"):
                leader.sketch(LEVEL_0, seed)
        with pytest.raises(ProtocolError):
            helper.verify(bytes(32), bytes(32))
        first = leader.sketch(LEVEL_0, SEED), helper.sketch(LEVEL_0, SEED)
        assert len(first[0]) == 8 * len(STRINGS)
        bad = [b"", bytes(24 * len(STRINGS)), bytes(24) + b"\xff" * 8]
        for message in bad:
            with pytest.raises(DecodeError):
                leader.check(message)
        second = leader.check(first[1])
        for rounds in [*((x, second) for x in bad), *((first[0], x) for x in bad)]:
            with pytest.raises(DecodeError):
                helper.verify(*rounds)
        failed = helper.verify(first[0], second)
        totals = [leader.total, helper.total]
        assert [leader.finish(failed), helper.finish(failed)] == totals
        codec = SCHEME.codec(LEVEL_0)
        assert codec.decode(codec.add(*totals)) == [3, 1]


@pytest.mark.parametrize("memory", [None, 0])
def test_a_batch_with_no_live_report_counts_nothing(memory):
    with pair(SCHEME, shard(SCHEME, STRINGS), memory=memory) as batches:
        for batch in batches:
            batch.exclude(range(len(STRINGS)))
        for level in (0, 1, 3):
            result = run_level(batches, level, around(STRINGS[:1], level), SEED)
            assert result.first == result.second == [b"", b""]
            assert not any(b"".join(result.shares))


def test_only_prefixes_with_no_kept_ancestor_are_walked_from_the_root():
    leaves = [index(n << 56 | n, 64) for n in range(64)]
    param = AggParam(63, leaves)

    def work(kept):
        return len(Walk(param, AggParam(55, [leaf[:7] for leaf in kept])).plan)

    # One more path from the root adds a way of nodes and a header to each of 56 steps.
    assert work(leaves[1:]) - work(leaves) <= 56 * 8 < work([]) - work(leaves[1:])


def grown(parents, level, stride):
    numbers = sorted({int.from_bytes(prefix(p, level - stride)) for p in parents})
    shift = -(level - stride + 1) % 8
    return [index(n >> shift << stride | j, level + 1) for n in numbers for j in range(1 << stride)]


@pytest.mark.parametrize("stride", [1, 2, 5, 8])
def test_two_nodes_are_kept_for_each_parent_at_any_stride(stride):
    parents = [index(n * 2654435761 % 2**32, 32) for n in range(50)]
    param = AggParam(23, grown(parents, 23, stride))
    assert len(worth_keeping(param, 23 - stride).prefixes) == 100
    # After a restart, no level has been counted.
    assert 50 <= len(worth_keeping(param, -1).prefixes) <= 100
    scheme = Scheme(Kind.POPLAR1, 32)
    assert scheme.state_size(50 << stride, 50) == scheme.state_size(100)


def test_a_wide_stride_counts_exactly_within_its_memory(monkeypatch, tmp_path):
    # Blocks of 256 reports, in memory that tracemalloc can see.
    monkeypatch.setattr("poplar.engine.sweep.BLOCK_REPORTS", 256)
    monkeypatch.setattr(blocks, "_pages", aligned)
    scheme, stride, rng = Scheme(Kind.POPLAR1, 28), 4, random.Random(4)
    strings = [index(rng.getrandbits(28), 28) for _ in range(100)] * 30
    rows = [column.copy() for column in shard(scheme, strings)]
    rows[3][7, Vdaf.of(scheme).correlation_offset(19) + 8] ^= 1
    plan = {level: grown(strings, level, stride) for level in range(7, 24, stride)}

    def peak(memory):
        """The most that one side held."""
        tracemalloc.start()
        try:
            with pair(scheme, rows, memory=memory, directory=tmp_path) as batches:
                for batch in batches:
                    batch.seal()
                tracemalloc.reset_peak()
                for level, prefixes in plan.items():
                    result = run_level(batches, level, prefixes, SEED)
                    assert np.flatnonzero(~np.array(result.live)).tolist() == [7] * (level >= 19)
                    voters = [s for s, live in zip(strings, result.live, strict=True) if live]
                    assert result.counts(P64) == plain(voters, level, prefixes)
                return tracemalloc.get_traced_memory()[1] // 2
        finally:
            tracemalloc.stop()

    state, limit = len(strings) * scheme.state_size(1600, 100), 9_000_000
    # Under the limit some blocks stay in memory, and the others go to a file.
    assert peak(0) < peak(limit) <= limit < peak(None) <= state + 2**21
