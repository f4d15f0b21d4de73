"""`Poplar1`, the draft's interface to one report at a time."""

import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import AggParam, DecodeError, Poplar1, PoplarError, VerificationError
from tests.crypto.support import CTX, KEY, NONCE, around, contexts, depths, each_backend, indices
from tests.crypto.vectors import POPLAR1_FILES, load
from tests.model import cheats
from tests.model.field import P64, P255, add, decode, encode
from tests.model.tree import pack
from tests.model.vdaf import Report, Vdaf

LEVEL_0 = AggParam(0, [b"\x00", b"\x80"])


def both_rounds(vdaf, ctx, param, report, key=KEY):
    """The states after round one, and the shares of each round."""
    states, first = zip(
        *(
            vdaf.verify_init(key, ctx, agg_id, param, report.nonce, report.public, share)
            for agg_id, share in enumerate(report.inputs)
        ),
        strict=True,
    )
    message = vdaf.verifier_shares_to_message(ctx, param, list(first))
    states, second = zip(*(vdaf.verify_next(ctx, state, message) for state in states), strict=True)
    return states, list(first), list(second)


def operations_of(vector):
    """A file's own list of operations, or for an edge file the list that its reports imply."""
    if "operations" in vector:
        return vector["operations"]
    operations = []

    def do(name, success=True, **where):
        operations.append({"operation": name, "success": success, **where})

    for i, report in enumerate(vector["reports"]):
        if report["measurement"] is not None:
            do("shard", report_index=i)
        for agg_id in (0, 1):
            do("verify_init", report_index=i, aggregator_id=agg_id)
        for turn, success in enumerate([True, bool(report["out_shares"])]):
            do("verifier_shares_to_message", success, report_index=i, round=turn)
            for agg_id in (0, 1) if success else ():
                do("verify_next", report_index=i, aggregator_id=agg_id, round=turn + 1)
    for agg_id in (0, 1):
        do("aggregate", aggregator_id=agg_id)
    do("unshard")
    return operations


@pytest.mark.parametrize("name", POPLAR1_FILES)
def test_every_operation_of_the_vectors(shared, backend, name):
    vector = load(shared, name)
    vdaf, ctx, param = Poplar1(vector["bits"]), vector["ctx"], AggParam.decode(vector["agg_param"])
    assert param.encode() == vector["agg_param"]
    assert vdaf.is_valid(param, [])
    accepted = [report for report in vector["reports"] if report["out_shares"]]
    states = {}

    def perform(operation, report_index=0, aggregator_id=0, round=0):
        report, place = vector["reports"][report_index], (report_index, aggregator_id)
        nonce, shares = report["nonce"], report["verifier_shares"]
        match operation, round:
            case "shard", _:
                public, inputs = vdaf.shard(ctx, pack(report["measurement"]), nonce, report["rand"])
                assert (public, list(inputs)) == (report["public_share"], report["input_shares"])
            case "verify_init", _:
                mine = nonce, report["public_share"], report["input_shares"][aggregator_id]
                key = vector["verify_key"]
                states[place], share = vdaf.verify_init(key, ctx, aggregator_id, param, *mine)
                assert share == shares[0][aggregator_id]
            case "verifier_shares_to_message", _:
                message = vdaf.verifier_shares_to_message(ctx, param, shares[round])
                assert message == report["verifier_messages"][round]
            case "verify_next", 1:
                message = report["verifier_messages"][0]
                states[place], share = vdaf.verify_next(ctx, states[place], message)
                assert share == shares[1][aggregator_id]
            case "verify_next", 2:
                out = vdaf.verify_next(ctx, states[place], report["verifier_messages"][1])
                assert out == report["out_shares"][aggregator_id]
            case "aggregate", _:
                outs = [report["out_shares"][aggregator_id] for report in accepted]
                total = vdaf.agg_init(param)
                for out in outs:
                    total = vdaf.agg_update(param, total, out)
                assert total == vdaf.merge(param, outs) == vector["agg_shares"][aggregator_id]
            case "unshard", _:
                result = vdaf.unshard(param, vector["agg_shares"], len(accepted))
                assert list(result) == vector["agg_result"]
            case _:
                pytest.fail(f"unknown operation {operation}")

    for operation in operations_of(vector):
        if operation.pop("success"):
            perform(**operation)
        else:
            with pytest.raises(VerificationError):
                perform(**operation)


@given(data=st.data(), bits=depths, ctx=contexts, arbitrary=st.booleans())
def test_verification_matches_the_model(data, bits, ctx, arbitrary):
    model, vdaf, string = Vdaf("POPLAR1", bits), Poplar1(bits), data.draw(indices(bits))
    report = cheats.random_bytes(model) if arbitrary else model.shard(ctx, string)
    level = data.draw(st.integers(0, bits - 1))
    prefixes = sorted({*around([string], level), *data.draw(st.lists(indices(level + 1)))})
    expected = model.verify(KEY, ctx, level, prefixes, report)
    for name in each_backend():
        states, first, second = both_rounds(vdaf, ctx, AggParam(level, prefixes), report)
        assert (first, second) == (expected.first, expected.second), name
        outs = [vdaf.verify_next(ctx, state, b"") for state in states]
        assert [decode(model.field(level), out) for out in outs] == expected.out, name


@pytest.mark.parametrize("cheat", cheats.CHEATS)
def test_a_cheating_client_fails_verification(cheat):
    report = cheats.CHEATS[cheat](Vdaf("POPLAR1", 4), CTX, b"\x50")
    _, _, second = both_rounds(Poplar1(4), CTX, LEVEL_0, report)
    with pytest.raises(VerificationError):
        Poplar1(4).verifier_shares_to_message(CTX, LEVEL_0, second)


def test_no_prefixes_give_no_counts():
    vdaf, param = Poplar1(4), AggParam(1, [])
    states, _, second = both_rounds(
        vdaf, CTX, param, Report(NONCE, *vdaf.shard(CTX, b"\x50", NONCE))
    )
    message = vdaf.verifier_shares_to_message(CTX, param, second)
    outs = [vdaf.verify_next(CTX, state, message) for state in states]
    assert list(vdaf.unshard(param, outs, 1)) == []


def spoil(data, offset, replacement):
    offset %= len(data)
    return data[:offset] + replacement + data[offset + len(replacement) :]


MALFORMED = {
    "a byte too few": lambda data: data[:-1],
    "a byte too many": lambda data: data + b"\0",
    "empty": lambda data: b"",
    "last inner element at the modulus": lambda data: spoil(data, -72, P64.to_bytes(8, "little")),
    "leaf element at the modulus": lambda data: spoil(data, -32, P255.to_bytes(32, "little")),
    "leaf element with its top bit set": lambda data: spoil(data, -33, b"\x80"),
}


@pytest.mark.parametrize("damage", MALFORMED.values(), ids=MALFORMED)
def test_malformed_shares_are_refused_whatever_the_level(damage):
    vdaf = Poplar1(3)
    public, inputs = vdaf.shard(CTX, b"\x20", NONCE)
    for shares in [(damage(public), inputs[0]), (public, damage(inputs[0]))]:
        with pytest.raises(DecodeError):
            vdaf.verify_init(KEY, CTX, 0, LEVEL_0, NONCE, *shares)


def test_unused_control_bits_are_refused():
    vdaf = Poplar1(3)
    public, inputs = vdaf.shard(CTX, b"\x20", NONCE)
    with pytest.raises(DecodeError):
        vdaf.verify_init(KEY, CTX, 0, LEVEL_0, NONCE, spoil(public, 0, b"\x40"), inputs[0])


@pytest.mark.parametrize("message", [b"", bytes(8), bytes(23), bytes(25), b"\xff" * 24])
def test_an_empty_or_malformed_first_round_message_is_an_error(message):
    vdaf = Poplar1(3)
    public, inputs = vdaf.shard(CTX, b"\x20", NONCE)
    state, _ = vdaf.verify_init(KEY, CTX, 0, LEVEL_0, NONCE, public, inputs[0])
    with pytest.raises(DecodeError):
        vdaf.verify_next(CTX, state, message)


def test_a_second_round_message_must_be_empty():
    vdaf = Poplar1(3)
    states, _, _ = both_rounds(vdaf, CTX, LEVEL_0, Report(NONCE, *vdaf.shard(CTX, b"\x20", NONCE)))
    with pytest.raises(DecodeError):
        vdaf.verify_next(CTX, states[0], bytes(24))


@pytest.mark.parametrize(
    "shares", [[b"", b""], [bytes(24), bytes(8)], [bytes(16)] * 2, [bytes(8)], [b"\xff" * 8] * 2]
)
def test_malformed_verifier_shares_are_refused(shares):
    with pytest.raises(PoplarError):
        Poplar1(3).verifier_shares_to_message(CTX, LEVEL_0, shares)


@pytest.mark.parametrize("share", [bytes(15), bytes(24), b"\xff" * 16])
def test_malformed_aggregate_shares_are_refused(share):
    with pytest.raises(DecodeError):
        Poplar1(3).merge(LEVEL_0, [bytes(16), share])


def test_aggregate_shares_wrap_at_the_modulus():
    shares = [[P255 - 1, 2**254], [3, 2**254]]
    merged = Poplar1(1).merge(LEVEL_0, [encode(P255, share) for share in shares])
    assert decode(P255, merged) == add(P255, *shares)


@pytest.mark.parametrize("measurement", [b"", b"\x10", b"\x20\x00", "a"])
def test_a_measurement_of_another_length_is_refused(measurement):
    with pytest.raises(PoplarError):
        Poplar1(3).shard(CTX, measurement, NONCE)


@pytest.mark.parametrize(
    ("level", "prefixes", "valid"),
    [
        pytest.param(2, [b"\x40", b"\x60"], True, id="children"),
        pytest.param(9, [b"\x7f\xc0", b"\xc0\x00"], True, id="skipped levels"),
        pytest.param(2, [], True, id="no prefixes"),
        pytest.param(2, [b"\x40", b"\x40"], False, id="duplicate"),
        pytest.param(2, [b"\x60", b"\x40"], False, id="unsorted"),
        pytest.param(2, [b"\x40", b"\x80"], False, id="no parent"),
        pytest.param(1, [b"\x40"], False, id="same level"),
        pytest.param(0, [b"\x00"], False, id="earlier level"),
    ],
)
def test_a_parameter_is_valid_only_below_the_last_one(level, prefixes, valid):
    previous = [LEVEL_0, AggParam(1, [b"\x40", b"\xc0"])]
    assert Poplar1(10).is_valid(AggParam(level, prefixes), previous) is valid


def test_a_verification_state_shows_no_share():
    vdaf = Poplar1(3)

    def shown():
        public, inputs = vdaf.shard(CTX, b"\x20", NONCE)
        state, _ = vdaf.verify_init(os.urandom(32), CTX, 0, LEVEL_0, NONCE, public, inputs[0])
        return repr(state).split(" at 0x")[0]

    assert shown() == shown()


def test_a_forked_process_draws_fresh_randomness():
    program = """
import os, poplar
def show():
    os.write(1, poplar.Poplar1(8).shard(b"", b"a", bytes(16))[1][0].hex().encode() + b"\\n")
show()
child = os.fork()
show()
os.waitpid(child, 0) if child else os._exit(0)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    assert len(set(output.split())) == 3
