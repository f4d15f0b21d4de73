"""The level kernel, through `LocalBatch`: every byte that it sends, against the model."""

import random
from collections import Counter
from itertools import compress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.crypto.scheme import Kind, Scheme
from tests.crypto.batches import model_levels, model_payloads, pair, run_level, shard
from tests.crypto.support import CTX, around, contexts, depths, each_backend, index, prefix
from tests.model import cheats
from tests.model.field import P64, P255
from tests.model.vdaf import Vdaf

kinds = pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name)
SEED = bytes(range(32))
protocols = pytest.mark.parametrize("seed", [None, SEED], ids=["protocol 1", "protocol 2"])


def scheme_of(kind, bits, payload_size=21):
    return Scheme(kind, bits, payload_size if kind is Kind.PAYLOAD else 0)


def honest(scheme, string, rng, ctx=CTX):
    payload = rng.randbytes(scheme.payload_size)
    return Vdaf.of(scheme).shard(ctx, string, rng.randbytes(16), rng.randbytes(128), payload)


def random_plan(scheme, strings, rng):
    """Rising levels, with gaps, each with a sparse set of prefixes. Most descend from the level
    before, and a few from prefixes that it left out."""
    levels = Vdaf.of(scheme).levels
    start = rng.choice(levels)
    chosen = {start, start + 1, start + 2, *rng.choices(levels, k=2), levels[-1]}
    pool = {int.from_bytes(string) >> -scheme.bits % 8 for string in strings}
    pool |= {n ^ 1 << rng.randrange(scheme.bits) for n in sorted(pool) for _ in range(3)}
    leaves = everything = [index(number, scheme.bits) for number in sorted(pool)]
    plan = []
    for level in sorted(chosen.intersection(levels)):
        prefixes = sorted(
            {prefix(x, level) for x in (everything if rng.random() < 0.4 else leaves)}
        )
        prefixes = [x for x in prefixes if rng.random() < 0.75] or prefixes
        leaves = [leaf for leaf in everything if prefix(leaf, level) in prefixes]
        plan.append((level, prefixes))
    return plan


def assert_matches_model(scheme, reports, plan, ctx=CTX, excluded=(), seed=None, **options):
    expected = model_levels(scheme, reports, plan, ctx, excluded, seed)
    if scheme.payload_size:
        live, leaves = list(compress(reports, expected[-1].live)), plan[-1][1][:3]
        payloads = [model_payloads(scheme, live, party, leaves, ctx) for party in (0, 1)]
    for name in each_backend():
        with pair(scheme, cheats.rows(reports), ctx, **options) as batches:
            for batch in batches if excluded else ():
                batch.exclude(sorted(excluded))
            for step, wanted in zip(plan, expected, strict=True):
                assert run_level(batches, *step, seed) == wanted, f"{name}, level {step[0]}"
            if scheme.payload_size:
                assert [batch.open(leaves) for batch in batches] == payloads, name


@kinds
@given(
    bits=depths,
    ctx=contexts,
    count=st.sampled_from([1, 2, 7, 8, 9]),
    threads=st.integers(1, 3),
    piece=st.sampled_from([None, 1, 5]),
    payload_size=st.sampled_from([1, 16, 167, 168, 169, 400]),
    seed=st.none() | st.binary(min_size=32, max_size=32),
    entropy=st.integers(0),
)
def test_honest_and_arbitrary_reports_match_the_model(
    kind, bits, ctx, count, threads, piece, payload_size, seed, entropy
):
    scheme, rng = scheme_of(kind, bits, payload_size), random.Random(entropy)
    strings = [index(rng.getrandbits(bits), bits) for _ in range(3)]
    reports = [
        honest(scheme, rng.choice(strings), rng, ctx)
        if rng.random() < 0.7
        else cheats.random_bytes(Vdaf.of(scheme), rng=rng)
        for _ in range(count)
    ]
    excluded = {i for i in range(count) if rng.random() < 0.1}
    plan = random_plan(scheme, strings, rng)
    assert_matches_model(scheme, reports, plan, ctx, excluded, seed, threads=threads, piece=piece)


@kinds
@pytest.mark.parametrize("width", [1, 3, 4, 5, 7, 8, 9, 20, 21, 22, 42, 43, 63, 64, 65, 129])
def test_widths_beside_lane_and_sponge_boundaries_match_the_model(kind, width):
    scheme, rng = scheme_of(kind, 10), random.Random(width)
    # Each level has `width` prefixes: first some siblings, then only children, then the leaves.
    leaves = [index(n << 2 | rng.getrandbits(2), 10) for n in sorted(rng.sample(range(256), width))]
    plan = [(i, [prefix(leaf, i) for leaf in leaves]) for i in Vdaf.of(scheme).levels if i >= 7]
    reports = [
        honest(scheme, leaves[-1], rng),
        cheats.late_failure(Vdaf.of(scheme), CTX, leaves[0], 8),
    ]
    for seed in (None, SEED):
        assert_matches_model(scheme, reports, plan, seed=seed)


@kinds
def test_contexts_that_end_at_every_offset_of_the_sponge_match_the_model(kind):
    scheme, rng = scheme_of(kind, 2), random.Random(0)
    plan = [(level, around([b"\x40"], level)) for level in Vdaf.of(scheme).levels]
    for size in [*range(168), 335, 336, 65527]:
        ctx = rng.randbytes(size)
        assert_matches_model(scheme, [honest(scheme, b"\x40", rng, ctx)], plan, ctx)


@pytest.mark.parametrize("kind", [Kind.HISTOGRAM, Kind.PAYLOAD])
@pytest.mark.parametrize("bits", [384, 945, 953, 961])
def test_bound_leaves_with_indices_that_cross_the_sponge_rate_match_the_model(kind, bits):
    scheme, rng = scheme_of(kind, bits), random.Random(bits)
    string = index(rng.getrandbits(bits), bits)
    plan = [(bits - 1, around([string], bits - 1))]
    assert_matches_model(scheme, [honest(scheme, string, rng)], plan)


def test_every_level_of_a_deep_tree_matches_the_model():
    # 60 levels cross the correlation stream's blocks, 7 levels each, several times.
    scheme, rng = Scheme(Kind.POPLAR1, 60), random.Random(1)
    string = index(rng.getrandbits(60), 60)
    plan = [(level, around([string], level)) for level in range(60)]
    assert_matches_model(scheme, [honest(scheme, string, rng) for _ in range(2)], plan)


@kinds
@protocols
def test_back_ends_threads_and_spilling_agree_on_many_blocks_of_reports(kind, seed, tmp_path):
    scheme, rng = scheme_of(kind, 6), random.Random(2)
    vdaf = Vdaf.of(scheme)
    with pair(scheme, shard(scheme, [b"\0"])) as (batch, _):
        count = 2 * batch.chunk + 13
    strings = [index(rng.choice([0, 1, 9, 33, 62]), 6) for _ in range(count)]
    rows = [column.copy() for column in shard(scheme, strings)]

    # Junk fails at the first level. Then a spoilt B makes a third of all reports fail later.
    junk = [0, 7, count // 2, count - 1]
    for column, forged in zip(
        rows, cheats.rows([cheats.random_bytes(vdaf) for _ in junk]), strict=True
    ):
        column[junk] = forged
    late = np.arange(1, count, 3)
    rows[3][late, vdaf.correlation_offset(vdaf.levels[-2:][0]) + 8] ^= 1
    excluded = [2, count - 2]
    live = np.ones(count, bool)
    live[[*junk, *late, *excluded]] = False
    plan = [(level, around(set(strings), level)) for level in vdaf.levels if level != 2]

    def run(**options):
        with pair(scheme, rows, directory=tmp_path, **options) as batches:
            for batch in batches:
                batch.exclude(excluded)
            levels = [run_level(batches, *step, seed) for step in plan]
            return levels, [b.open(plan[-1][1]) for b in batches if scheme.payload_size]

    expected = run()
    last, plain = expected[0][-1], Counter(compress(strings, live))
    assert last.live == live.tolist()
    assert last.counts(P255) == [plain[leaf] for leaf in plan[-1][1]]
    assert run(memory=1, piece=1000) == expected
    for name in each_backend():
        assert run(threads=3, memory=200_000) == expected, name
    assert not list(tmp_path.iterdir())


def test_a_fresh_batch_gives_the_same_bytes_as_one_that_came_level_by_level(backend):
    scheme = Scheme(Kind.POPLAR1, 12)
    strings = [index(n * 211, 12) for n in range(19)]
    rows = shard(scheme, strings)
    with pair(scheme, rows) as stepwise:
        for level in range(12):
            step = level, around(strings, level)
            with pair(scheme, rows) as fresh:
                assert run_level(fresh, *step) == run_level(stepwise, *step)


@kinds
@pytest.mark.parametrize("cheat", cheats.CHEATS)
def test_a_cheating_client_is_dropped_and_honest_counts_are_exact(backend, kind, cheat):
    scheme, rng = scheme_of(kind, 5), random.Random(3)
    vdaf, strings = Vdaf.of(scheme), [index(n, 5) for n in (3, 3, 3, 17, 17, 30, 2, 3, 30)]
    reports = [honest(scheme, string, rng) for string in strings]
    reports.insert(4, cheats.CHEATS[cheat](vdaf, CTX, strings[0]))
    with pair(scheme, cheats.rows(reports)) as batches:
        for level in vdaf.levels:
            prefixes, plain = around(strings, level), Counter(prefix(s, level) for s in strings)
            result = run_level(batches, level, prefixes)
            assert result.live == [i != 4 for i in range(10)]
            assert result.counts(vdaf.field(level)) == [plain[x] for x in prefixes]


@pytest.mark.parametrize("forge", cheats.DOUBLE_VOTES.values())
@pytest.mark.parametrize("kind", [Kind.HISTOGRAM, Kind.PAYLOAD])
def test_a_double_vote_counts_for_one_chosen_string_at_most(backend, kind, forge):
    scheme, chosen = scheme_of(kind, 16), b"ab"
    report, twin = forge(Vdaf.of(scheme), CTX, chosen)
    for leaves, counts in [([chosen], [1]), ([twin], [0]), (sorted([chosen, twin]), [0, 0])]:
        with pair(scheme, cheats.rows([report])) as batches:
            assert run_level(batches, 15, leaves).counts(P255) == counts


def test_seventy_thousand_prefixes_are_counted(backend):
    scheme, numbers = Scheme(Kind.POPLAR1, 18), [0, 65_535, 65_536, 69_999, 69_999]
    with pair(scheme, shard(scheme, [index(2 * n, 18) for n in numbers])) as batches:
        counts = run_level(batches, 16, [index(n, 17) for n in range(70_000)]).counts(P64)
        assert {n: count for n, count in enumerate(counts) if count} == Counter(numbers)
        assert run_level(batches, 17, [index(2 * 69_999, 18)]).counts(P255) == [2]
