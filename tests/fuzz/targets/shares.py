"""Aggregation parameters, reports, verifier shares and the strings at the leaves."""

from contextlib import ExitStack, suppress

from poplar.crypto.aggparam import AggParam
from poplar.crypto.dpf import Dpf
from poplar.crypto.field import FIELD64, FIELD255
from poplar.crypto.idpf import Idpf
from poplar.crypto.poplar1 import Poplar1
from poplar.engine.aggregator import Aggregator
from poplar.errors import DecodeError, VerificationError
from poplar.queries.encodings import ENCODINGS
from tests.fuzz.support import Input, noise

KEY, CTX, NONCE = noise("key", 32), b"fuzz", noise("nonce", 16)
MODULI = {8: 2**64 - 2**32 + 1, 32: 2**255 - 19}


def attempt(function, *arguments):
    with suppress(DecodeError):
        return function(*arguments)


def spelt(param):
    return ["".join(f"{b:08b}" for b in prefix)[: param.level + 1] for prefix in param.prefixes]


def fits(data, sizes):
    """Whether these are field elements of these sizes, and no more."""
    data = Input(data) if len(data) == sum(sizes) else None
    return data is not None and all(
        int.from_bytes(data.take(size), "little") < MODULI[size] for size in sizes
    )


def public_fits(public, bits, sizes):
    controls = (bits + 3) // 4
    unused = int.from_bytes(public[:controls], "little") >> 2 * bits
    return not unused and fits(public[controls + 16 * bits :], sizes)


def parameters(data):
    """Each has one encoding, and `is_valid` is the draft's rule, said on strings of bits."""
    encoded = data.take(data.number()), data.rest()
    last, this = params = [attempt(AggParam.decode, part) for part in encoded]
    for param, part in zip(params, encoded, strict=True):
        assert param is None or AggParam(param.level, param.prefixes).encode() == part
    if this is not None:
        valid = this.level < 20 and spelt(this) == sorted(set(spelt(this)))
        if last is not None:
            parents = {prefix[: last.level + 1] for prefix in spelt(this)}
            valid = valid and last.level < this.level and parents <= set(spelt(last))
        assert Poplar1(20).is_valid(this, [] if last is None else [last]) == valid


def report(data):
    """Only a well-formed report is taken, and one that passes is one vote or none."""
    bits = 1 + data.number() % 5
    vdaf, level = Poplar1(bits), data.number() % bits
    param = AggParam(level, [bytes([n << 7 - level]) for n in range(2 << level)])
    public, inputs = vdaf.shard(CTX, bytes([data.number() << 8 - bits & 255]), NONCE, KEY * 4)
    honest, parts = (public, *inputs), [public, *inputs]
    while data:
        which = data.number() % 3
        parts[which] = data.spoil(parts[which])
    public, *inputs = parts
    sizes = [8, 8] * (bits - 1) + [32, 32]
    begun = [
        attempt(vdaf.verify_init, KEY, CTX, j, param, NONCE, public, inputs[j]) for j in (0, 1)
    ]
    for start, share in zip(begun, inputs, strict=True):
        assert bool(start) == (public_fits(public, bits, sizes) and fits(share[48:], sizes))
    if not all(begun):
        return
    states, first = zip(*begun, strict=True)
    message = vdaf.verifier_shares_to_message(CTX, param, first)
    states, second = zip(*(vdaf.verify_next(CTX, state, message) for state in states), strict=True)
    try:
        message = vdaf.verifier_shares_to_message(CTX, param, second)
        outputs = [vdaf.verify_next(CTX, state, message) for state in states]
    except VerificationError:
        outputs = [vdaf.agg_init(param)] * 2
    assert sum(vdaf.unshard(param, outputs, 1)) in ((1,) if tuple(parts) == honest else (0, 1))
    with ExitStack() as stack:
        for j in (0, 1):
            batch = stack.enter_context(Aggregator(vdaf, j, KEY, CTX))
            batch.add(NONCE, public, inputs[j])
            assert (batch.sketch(param), batch.check(first[1 - j])) == (first[j], second[j])
            assert batch.finish(second[1 - j]) == outputs[j]


def vectors(data):
    """Verifier shares and aggregate shares are taken if and only if they are in the field."""
    level = data.number() % 2
    vdaf, param, size, share = Poplar1(2), AggParam(level, [b"\0"]), (8, 32)[level], data.rest()
    assert attempt(vdaf.merge, param, [share]) == (share if fits(share, [size]) else None)
    with suppress(VerificationError):
        message = attempt(vdaf.verifier_shares_to_message, CTX, param, [bytes(len(share)), share])
        assert (message is not None) == (fits(share, [size] * 3) or share == bytes(size))
    field = (FIELD64, FIELD255)[level]
    decoded = attempt(field.decode, share)
    assert (decoded is not None) == fits(share, [size] * (len(share) // size))
    assert decoded is None or field.encode(decoded) == share


def point_keys(data):
    bits, public = 1 + data.number() % 5, data.rest()
    values = attempt(Idpf(bits).eval, 0, public, NONCE, bits - 1, [b"\0"], CTX, NONCE)
    assert (values is not None) == public_fits(public, bits, [8] * (bits - 1) + [32])
    values = attempt(Dpf(bits).eval, 0, public, NONCE, [b"\0"], CTX, NONCE)
    assert (values is not None) == public_fits(public, bits, [32])


def leaf(data):
    """A client's leaf is one string's only row, or is shown escaped."""
    encoding, row = data.pick(list(ENCODINGS.values())), data.rest() or b"\0"
    hit = encoding.hit(row, 1)
    if hit.problem:
        assert hit.value.isascii() and hit.value.isprintable()
    else:
        assert encoding.pack([hit.value], len(row)).tobytes() == row


def check(data):
    data = Input(data)
    data.pick((parameters, report, vectors, point_keys, leaf))(data)


def seeds():
    last = AggParam(1, [b"\x40", b"\x80"]).encode()
    yield bytes([0, len(last)]) + last + AggParam(8, [b"\x41\x00", b"\x80\x80"]).encode()
    for encoded in ("0000ffffffff", "ffff00000001", "000b000000010107"):
        yield b"\0\0" + bytes.fromhex(encoded)
    yield from (b"\1\3\1\5", b"\1\3\3\5", b"\1\2\1\5\0\0\0\0\x40\1\1")
    for level, size in enumerate(MODULI):
        for count in (1, 3):
            yield bytes([2, level]) + (MODULI[size] - 1).to_bytes(size, "little") * count
    yield from (b"\3\2" + bytes(kind(3).public_share_size) for kind in (Idpf, Dpf))
    yield from (bytes([4, n]) + b"ab\1\0" for n in range(len(ENCODINGS)))
