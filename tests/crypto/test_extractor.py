"""The recording oracle, the extractor and the game."""

import os
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import InputError
from poplar.crypto.dpf import Dpf
from poplar.crypto.extractor import (
    Claim,
    Construction,
    Correction,
    Keys,
    Oracle,
    equal_seeds,
    extract,
    mirrors,
    play,
)
from poplar.crypto.field import FIELD64, FIELD255
from poplar.crypto.idpf import Idpf
from tests.crypto.support import CTX, around, contexts, depths, index, indices, prefix
from tests.crypto.vectors import load
from tests.model.tree import PAYLOAD, Tree, unpack

incremental_or_not = pytest.mark.parametrize("incremental", [False, True], ids=["dpf", "idpf"])
bound_or_not = pytest.mark.parametrize("bound", [False, True], ids=["unbound", "bound"])
double_voters = pytest.mark.parametrize("adversary", [equal_seeds, mirrors])


def path_of(construction, alpha):
    return {level: prefix(alpha, level) for level in construction.levels}


def value_at(construction, keys, level, string, oracle=None):
    field = construction.field(level)
    shares = [construction.eval(oracle or Oracle(), b, keys, level, string) for b in (0, 1)]
    return field.ints(field.add(*shares))


@incremental_or_not
@bound_or_not
@given(data=st.data(), bits=depths)
def test_the_string_is_recovered_from_an_honest_transcript(incremental, bound, data, bits):
    construction, oracle = Construction(bits, incremental=incremental, bound=bound), Oracle()
    alpha = data.draw(indices(bits))
    keys = construction.gen(oracle, alpha)
    assert extract(construction, keys, oracle.transcript) == path_of(construction, alpha)


@incremental_or_not
@bound_or_not
def test_256_bits_are_recovered_among_queries_for_other_keys_and_points(incremental, bound):
    construction, oracle = Construction(256, incremental=incremental, bound=bound), Oracle()
    alpha = os.urandom(32)
    keys = construction.gen(oracle, alpha)
    construction.gen(oracle, bytes(32), nonce=keys.nonce)
    assert value_at(construction, keys, 255, bytes(32), oracle) == [0]
    assert extract(construction, keys, oracle.transcript) == path_of(construction, alpha)


@incremental_or_not
@bound_or_not
def test_the_leaf_is_not_found_if_any_one_query_is_missing(incremental, bound):
    construction, oracle = Construction(5, incremental=incremental, bound=bound), Oracle()
    keys = construction.gen(oracle, b"\x58")
    for missing in oracle.transcript:
        assert 4 not in extract(construction, keys, set(oracle.transcript) - {missing})


@incremental_or_not
def test_a_transcript_that_covers_two_to_the_256_leaves_is_searched_quickly(
    incremental, monkeypatch
):
    # Equal seeds of all zeros at every node: a few queries evaluate the whole tree.
    monkeypatch.setattr("poplar.crypto.extractor.game.answer", lambda query, size: bytes(size))
    monkeypatch.setattr("poplar.crypto.extractor.oracle.answer", lambda query, size: bytes(size))
    construction, oracle = Construction(256, incremental=incremental, bound=False), Oracle()
    words = [Correction(bytes(16), (1, 1))] * 256
    keys = construction.gen(oracle, b"\xff" * 32, rand=bytes(32), corrections=words)
    assert len(oracle.transcript) <= 4
    assert extract(construction, keys, oracle.transcript)[255] == bytes(32)


@given(data=st.data(), bits=depths, length=st.integers(1, 3), ctx=contexts)
def test_dpf_keys_made_under_the_oracle_are_real_keys(data, bits, length, ctx):
    construction, dpf = Construction(bits, value_length=length, ctx=ctx), Dpf(bits, length)
    alpha, beta = data.draw(indices(bits)), FIELD255.random(length)
    keys = construction.gen(Oracle(), alpha, [beta])
    assert dpf.gen(alpha, beta, ctx, keys.nonce, b"".join(keys.keys))[0] == keys.public_share
    for agg_id, point in enumerate(around([alpha], bits - 1)):
        real = dpf.eval_point(agg_id, keys.public_share, keys.keys[agg_id], point, ctx, keys.nonce)
        assert (real == construction.eval(Oracle(), agg_id, keys, bits - 1, point)).all()


@given(data=st.data(), bits=st.integers(1, 12), length=st.integers(1, 3), ctx=contexts)
def test_idpf_keys_made_under_the_oracle_are_real_keys(data, bits, length, ctx):
    construction = Construction(bits, incremental=True, bound=False, value_length=length, ctx=ctx)
    idpf, alpha = Idpf(bits, length), data.draw(indices(bits))
    inner, leaf = FIELD64.random(bits - 1, length), FIELD255.random(length)
    keys = construction.gen(Oracle(), alpha, [*inner, leaf])
    assert (
        idpf.gen(alpha, inner, leaf, ctx, keys.nonce, b"".join(keys.keys))[0] == keys.public_share
    )
    level = data.draw(st.integers(0, bits - 1))
    for agg_id, x in enumerate(around([alpha], level)):
        mine = agg_id, keys.public_share, keys.keys[agg_id]
        real = idpf.eval_prefix(*mine, level, x, ctx, keys.nonce)
        assert (real == construction.eval(Oracle(), agg_id, keys, level, x)).all()


def test_a_bound_idpf_is_the_tree_of_a_payload_report():
    keys = Construction(9, incremental=True, value_length=2, ctx=CTX).gen(Oracle(), b"\x35\x80")
    tree = Tree(PAYLOAD, 9, CTX, keys.nonce)
    assert keys.public_share == tree.encode(
        tree.gen(unpack(b"\x35\x80", 9), [[1, 1]] * 9, keys.keys)
    )


def test_a_resampled_draw_is_evaluated_as_the_vectors_have_it(shared):
    vector = load(shared, "edge/resample_count.json")
    construction = Construction(
        vector["bits"], incremental=True, bound=False, value_length=2, ctx=vector["ctx"]
    )
    for report in vector["reports"]:
        pair = tuple(share[:16] for share in report["input_shares"])
        keys = Keys(report["nonce"], report["public_share"], pair)
        for agg_id, expected in enumerate(report["out_shares"]):
            votes = [construction.eval(Oracle(), agg_id, keys, 0, x)[:1] for x in (b"\0", b"\x80")]
            assert b"".join(map(FIELD64.encode, votes)) == expected


@double_voters
@incremental_or_not
@pytest.mark.parametrize("bits", [3, 6, 33])
def test_a_double_vote_wins_against_the_unbound_leaf(adversary, incremental, bits):
    construction = Construction(bits, incremental=incremental, bound=False)
    verdict = play(construction, adversary)
    assert verdict.won
    for leaf in (verdict.extracted, verdict.claim.prefix):
        assert value_at(construction, verdict.claim.keys, bits - 1, leaf) == [1]


@double_voters
@incremental_or_not
@pytest.mark.parametrize("bits", [3, 6, 33])
def test_a_double_vote_loses_against_the_bound_leaf(adversary, incremental, bits):
    verdict = play(Construction(bits, incremental=incremental), adversary)
    assert (verdict.won, verdict.votes, verdict.extracted) == (False, False, index(0, bits))


@double_voters
@bound_or_not
def test_the_game_handles_256_bits(adversary, bound):
    assert play(Construction(256, bound=bound), adversary).won is not bound


@double_voters
def test_the_c_core_counts_both_votes_of_a_winning_key(backend, adversary):
    verdict = play(Construction(6, incremental=True, bound=False), adversary)
    keys, leaves = verdict.claim.keys, [verdict.extracted, verdict.claim.prefix]
    shares = [
        Idpf(6).eval(b, keys.public_share, keys.keys[b], 5, leaves, b"", keys.nonce) for b in (0, 1)
    ]
    assert FIELD255.ints(FIELD255.add(*shares)) == [[1], [1]]


def test_mirrors_have_no_zero_seed_correction():
    public = mirrors(Construction(8, bound=False), Oracle()).keys.public_share
    assert all(any(public[at : at + 16]) for at in range(2, 2 + 8 * 16, 16))


@incremental_or_not
def test_a_bound_vote_cannot_hide_behind_a_lesser_path_with_the_same_nodes(incremental):
    def adversary(construction, oracle):
        claim = mirrors(construction, oracle)
        nonce, public, rand = claim.keys.nonce, claim.keys.public_share, b"".join(claim.keys.keys)
        words = [
            Correction(
                public[2 + 16 * i :][:16], (public[0] >> 2 * i & 1, public[0] >> 2 * i + 1 & 1)
            )
            for i in range(3)
        ]
        keys = construction.gen(oracle, claim.prefix, nonce=nonce, rand=rand, corrections=words)
        return replace(claim, keys=keys)

    verdict = play(Construction(8, incremental=incremental), adversary)
    assert (verdict.votes, verdict.won) == (True, False)


def test_the_permitted_set_decides_what_is_a_vote():
    def adversary(construction, oracle):
        return Claim(construction.gen(oracle, b"k", [FIELD255.array([5])]), 7, b"k")

    assert play(Construction(8), adversary).extracted is None
    verdict = play(Construction(8), adversary, lambda level, value: value[0] < 10)
    assert (verdict.votes, verdict.won, verdict.extracted) == (True, False, b"k")


def test_a_claim_must_be_at_a_level_with_values():
    with pytest.raises(InputError, match="level"):
        play(Construction(8), lambda *given: replace(mirrors(*given), level=3))
