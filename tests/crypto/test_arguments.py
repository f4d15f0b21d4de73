"""No argument crashes the process: a call either works, or raises `PoplarError`."""

from contextlib import suppress

import numpy as np
import pytest

from poplar import AggParam, Aggregator, Poplar1, PoplarError
from poplar.crypto import extractor, sketch
from poplar.crypto.dpf import Dpf
from poplar.crypto.field import FIELD64, FIELD255, Field
from poplar.crypto.idpf import Idpf
from poplar.crypto.scheme import Kind, Scheme
from tests.crypto.support import CTX, KEY, NONCE

# Nothing takes these, so each must be refused.
NEVER = [object(), 1.5, 1j]
GARBAGE = [
    *(None, True, -1, 0, 3, 2**31, 2**32, 2**63, 2**64, -(2**64), 10**5000, np.int8(127)),
    *("", "text", b"", b"\xff", bytes(15), bytes(17), b"\xff" * 70_000, bytearray(16)),
    *(memoryview(bytes(64))[::2], memoryview(np.zeros(16, np.uint64))),
    *([], [None], [b""], [b"", b""], [[1], [1, 2]], [1.5], (b"\0",) * 3, {}, {1: 2}),
    *(np.array(1), np.array(None), np.zeros(0, np.uint64), np.zeros((0, 4), np.uint64)),
    *(np.zeros(3), np.zeros(3, ">u8"), np.zeros((3, 3), np.uint64), np.zeros((1,) * 64, np.uint64)),
    *(np.full((5, 4), 2**64 - 1, np.uint64), np.zeros((2, 32), np.uint8)[:, ::2]),
    *(np.zeros((2, 0), np.uint8), np.broadcast_to(np.uint64(0), (2**50, 4))),
]


def field_calls():
    for field in Field:
        a = field.array([1, 2, 3])
        yield from [(method, a, a) for method in (field.add, field.sub, field.mul)]
        yield from [(method, a) for method in (field.neg, field.inv, field.ints, field.encode)]
        yield from [(field.share, a), (field.array, [1]), (field.decode, bytes(32))]
        yield from [(field.zeros, 2, 2), (field.random, 2, 2)]


def point_function_calls():
    idpf, tail = Idpf(3, 2), (CTX, NONCE)
    made = b"\x20", FIELD64.zeros(2, 2), FIELD255.zeros(2), *tail, bytes(32)
    public, keys = idpf.gen(*made)
    yield from [(Idpf, 3, 2), (idpf.field, 1), (idpf.gen, *made), (Dpf, 3, 2, FIELD64)]
    yield idpf.root, 0, public, keys[0], *tail
    yield idpf.eval_next, idpf.root(0, public, keys[0], *tail), 1
    yield idpf.eval_prefix, 0, public, keys[0], 1, b"\x40", *tail
    yield idpf.eval, 0, public, keys[0], 1, [b"\x40"], *tail
    for field in (*Field, None):
        dpf = Dpf(3, 2, field)
        made = b"\x20", field.zeros(2) if field else b"ab", *tail, bytes(32)
        public, keys = dpf.gen(*made)
        yield dpf.gen, *made
        yield dpf.eval_point, 0, public, keys[0], b"\x40", *tail
        yield dpf.eval, 0, public, keys[0], [b"\x40"], *tail
        yield dpf.eval_all, 0, public, keys[0], *tail


def sketch_calls():
    for field in Field:
        zeros = field.zeros
        yield sketch.encode, field, zeros(3), zeros()
        yield sketch.correlate, field, zeros()
        yield sketch.challenge, field, 3, KEY, CTX, NONCE, 0
        yield sketch.first_round, field, zeros(3, 2), zeros(5), zeros(3)
        yield sketch.second_round, field, 1, zeros(5), zeros(3), zeros(3)
        yield sketch.verify, field, zeros(1), zeros(1)


def extractor_calls():
    construction, oracle = extractor.Construction(3), extractor.Oracle()
    node, word = extractor.Node(NONCE, 1), extractor.Correction(NONCE, (0, 1))
    keys = construction.gen(oracle, b"\x20")

    def construct(bits, incremental, bound, length, ctx):
        extractor.Construction(
            bits, incremental=incremental, bound=bound, value_length=length, ctx=ctx
        )

    def gen(oracle, alpha, values, nonce, rand, corrections):
        construction.gen(oracle, alpha, values, nonce=nonce, rand=rand, corrections=corrections)

    def claim(*parts):
        extractor.play(construction, lambda *_: extractor.Claim(*parts))

    yield from [(extractor.Node, NONCE, 1), (extractor.Correction, NONCE, (0, 1))]
    yield extractor.Keys, NONCE, keys.public_share, keys.keys
    yield extractor.Query, "aes", NONCE, b"", b""
    yield oracle.ask, oracle.transcript[0], 16
    yield construct, 3, True, True, 1, CTX
    yield construction.field, 2
    yield construction.extend, oracle, NONCE, 0, NONCE
    yield construction.step, oracle, NONCE, node, 2, b"\x20", word
    yield gen, oracle, b"\x20", [FIELD255.zeros(1)], NONCE, KEY, [word]
    yield construction.eval, oracle, 0, keys, 2, b"\x20"
    yield extractor.extract, construction, keys, oracle.transcript, lambda *_: True
    yield extractor.play, construction, extractor.equal_seeds, lambda *_: True
    yield claim, keys, 2, b"\x20"
    yield from [
        (forge, construction, oracle) for forge in (extractor.equal_seeds, extractor.mirrors)
    ]


def vdaf_calls():
    vdaf, param = Poplar1(3), AggParam(0, [b"\x00"])
    public, inputs = vdaf.shard(CTX, b"\x20", NONCE)
    report = NONCE, public, inputs[0]
    state, _ = vdaf.verify_init(KEY, CTX, 0, param, *report)
    yield from [(Poplar1, 3), (AggParam, 0, [b"\x00"]), (AggParam.decode, param.encode())]
    yield vdaf.shard, CTX, b"\x20", NONCE, bytes(128)
    yield vdaf.verify_init, KEY, CTX, 0, param, *report
    yield vdaf.verifier_shares_to_message, CTX, param, [bytes(24)] * 2
    yield vdaf.verify_next, CTX, state, bytes(24)
    yield vdaf.is_valid, AggParam(1, [b"\x00"]), [param]
    yield vdaf.agg_init, param
    yield vdaf.agg_update, param, bytes(8), bytes(8)
    yield vdaf.merge, param, [bytes(8)]
    yield vdaf.unshard, param, [bytes(8)] * 2, 1

    def aggregate(vdaf, agg_id, key, ctx, nonce, public, share, param, first, second):
        aggregator = Aggregator(vdaf, agg_id, key, ctx)
        aggregator.add(nonce, public, share)
        aggregator.sketch(param)
        aggregator.check(first)
        aggregator.finish(second)

    yield aggregate, vdaf, 0, KEY, CTX, *report, param, bytes(24), bytes(8)


def scheme_calls():
    scheme = Scheme(Kind.PAYLOAD, 3, 5)
    rows = [np.zeros((2, width), np.uint8) for width in (1, 16, 5, 128)]
    yield Scheme, Kind.PAYLOAD, 3, 5
    yield scheme.shard, CTX, *rows
    yield scheme.well_formed, *scheme.shard(CTX, *rows)[:2]


@pytest.mark.parametrize(
    "calls",
    [field_calls, point_function_calls, sketch_calls, extractor_calls, vdaf_calls, scheme_calls],
)
def test_garbage_in_any_position_is_refused_cleanly(calls):
    faults = []
    for function, *arguments in calls():
        function(*arguments)
        for position in range(len(arguments)):
            for number, garbage in enumerate(NEVER + GARBAGE):
                place = f"{function.__qualname__}, argument {position}, garbage {number}"
                try:
                    with suppress(PoplarError):
                        function(*arguments[:position], garbage, *arguments[position + 1 :])
                        if number < len(NEVER):
                            faults.append(f"{place}: accepted")
                except Exception as error:
                    faults.append(f"{place}: {error!r:.100}")
    assert not faults, "\n".join(faults)
