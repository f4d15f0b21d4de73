"""The model is only a judge if it matches the vectors, and its cheats only if they cheat."""

import pytest

from tests.crypto.vectors import POPLAR1_FILES, load, report_of
from tests.model.cheats import CHEATS, DOUBLE_VOTES, late_failure, two_votes
from tests.model.field import add, encode
from tests.model.tree import pack
from tests.model.vdaf import ALGORITHMS, Vdaf

KEY, CTX, INDEX = bytes(range(32)), b"model", b"\xb4"


def votes(vdaf, level, prefixes, report):
    transcript = vdaf.verify(KEY, CTX, level, prefixes, report)
    return add(vdaf.field(level), *transcript.out), transcript.valid


@pytest.mark.parametrize("name", POPLAR1_FILES)
def test_model_matches_the_vectors(shared, name):
    vector = load(shared, name)
    vdaf, ctx, param = Vdaf("POPLAR1", vector["bits"]), vector["ctx"], vector["agg_param"]
    level = int.from_bytes(param[:2])
    size = level // 8 + 1
    prefixes = [param[i : i + size] for i in range(6, len(param), size)]
    for entry in vector["reports"]:
        report = report_of(entry)
        if entry["measurement"] is not None:
            assert (
                vdaf.shard(ctx, pack(entry["measurement"]), report.nonce, entry["rand"]) == report
            )
        transcript = vdaf.verify(vector["verify_key"], ctx, level, prefixes, report)
        assert [transcript.first, transcript.second] == entry["verifier_shares"]
        out = [encode(vdaf.field(level), share) for share in transcript.out]
        assert (out if transcript.valid else []) == entry["out_shares"]


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_honest_reports_pass_and_cheats_fail(kind):
    vdaf, leaves = Vdaf(kind, 6), [b"\xb0", INDEX]
    assert votes(vdaf, 5, leaves, vdaf.shard(CTX, INDEX)) == ([0, 1], True)
    for forge in CHEATS.values():
        assert not votes(vdaf, 5, leaves, forge(vdaf, CTX, INDEX))[1]


def test_two_votes_are_each_exactly_one():
    vdaf = Vdaf("POPLAR1", 6)
    assert votes(vdaf, 0, [b"\x00", b"\x80"], two_votes(vdaf, CTX, INDEX)) == ([1, 1], False)


def test_a_late_failure_fails_at_its_level_only():
    vdaf = Vdaf("POPLAR1", 6)
    report = late_failure(vdaf, CTX, INDEX, 4)
    valid = [votes(vdaf, i, [bytes([INDEX[0] & 0xFF00 >> i + 1])], report)[1] for i in range(6)]
    assert valid == [True, True, True, True, False, True]


@pytest.mark.parametrize("forge", DOUBLE_VOTES.values())
@pytest.mark.parametrize("kind", ALGORITHMS)
def test_double_votes_need_an_unbound_leaf(kind, forge):
    vdaf = Vdaf(kind, 6)
    report, twin = forge(vdaf, CTX, INDEX)
    assert votes(vdaf, 5, [INDEX], report) == ([1], True)
    assert (votes(vdaf, 5, [twin], report) == ([1], True)) == (kind == "POPLAR1")
