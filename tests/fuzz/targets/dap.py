"""DAP's messages, and an upload's way through both aggregators."""

from contextlib import suppress
from functools import cache

import numpy as np

from poplar.errors import DecodeError, ProtocolError
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke
from poplar.task.opening import Accepted, encode_forward, open_forward, open_upload
from poplar.task.task import Task
from tests.fuzz.support import Input, noise, shard
from tests.fuzz.targets.shares import fits, public_fits

QUERY = make_query(threshold=Threshold.parse(2), encoding="hex", raw_bits=2)
TASK = Task("https://a.example", "https://b.example", QUERY, bytes(32))
KEYS = [hpke.KeyPair(noise(role, 32)) for role in ("leader", "helper")]
NONCE, PUBLIC, *INPUTS = (rows.tobytes() for rows in shard(QUERY, TASK.ctx, ["40"]))
SIZES = [8, 8, 32, 32]


def joined(items):
    return b"".join(item.encode() for item in items)


CODECS = (
    (dap.decode_reports, joined),
    (dap.decode_shares, joined),
    (dap.decode_configs, dap.encode_configs),
    (dap.decode_errors, dap.encode_errors),
    (lambda text: dap.from_base64(text.decode("latin-1"), 4, "it"), dap.to_base64),
)


def message(data):
    """Whatever is decoded has just that one encoding."""
    (decode, encode), body = data.pick(CODECS), data.rest()
    with suppress(DecodeError):
        assert encode(decode(body)) in (body, body.decode("latin-1"))


def configs(data):
    with suppress(DecodeError, ProtocolError):
        hpke.seal(hpke.choose(dap.decode_configs(data.rest())), 0, b"", b"")


def sealed(metadata, public, plaintexts):
    aad = dap.encode_aad(TASK.id, TASK.configuration, metadata, public)
    ciphertexts = (hpke.seal(KEYS[j].config, j, aad, plaintexts[j]) for j in (0, 1))
    return dap.Report(metadata, public, *ciphertexts)


@cache
def honest():
    return sealed(dap.Metadata(NONCE, 1), PUBLIC, list(map(dap.encode_plaintext, INPUTS)))


def accepted(opened):
    return [outcome for _, outcome in opened if isinstance(outcome, Accepted)]


def forwarded(report):
    parts = report.label[:16], report.public_share, report.sealed
    return encode_forward(*(np.frombuffer(part, np.uint8)[None] for part in parts))


def in_transit(data):
    """No change to a sealed report gives an aggregator another share."""
    j = data.number() % 2
    body = data.spoil((honest().share(1) if j else honest()).encode() * 2)
    with suppress(DecodeError):
        for report in accepted((open_upload, open_forward)[j](TASK, [KEYS[j]], body)):
            assert (report.label[:16], *report[1:3]) == (NONCE, PUBLIC, INPUTS[j])


def before_sealing(data):
    """Past HPKE: each aggregator takes just the well-formed shares, and as they were sent."""
    metadata = dap.Metadata(NONCE, data.pick((1, 2**64 - 1)), data.pick((b"", bytes(4))))
    parts = [PUBLIC, *map(dap.encode_plaintext, INPUTS)]
    while data:
        which = data.number() % 3
        parts[which] = data.spoil(parts[which])
    public, *plain = parts
    report, start = sealed(metadata, public, plain), dap.encode_plaintext(INPUTS[0])[:6]
    common = not metadata.extensions and public_fits(public, 2, SIZES)
    good = [common and text.startswith(start) and fits(text[54:], SIZES) for text in plain]
    taken = accepted(open_upload(TASK, [KEYS[0]], report.encode()))
    assert len(taken) == (good[0] and metadata.time == 1 and len(plain[1]) == len(plain[0]))
    if taken:
        assert taken[0].input_share == plain[0][6:]
        assert forwarded(taken[0]) == report.share(1).encode()
    theirs = accepted(open_forward(TASK, [KEYS[1]], report.share(1).encode()))
    assert [share.input_share for share in theirs] == [plain[1][6:]] * good[1]


def check(data):
    data = Input(data)
    data.pick((message, configs, in_transit, before_sealing))(data)


def seeds():
    ciphertext = dap.Ciphertext(1, b"e", b"payload")
    report = dap.Report(dap.Metadata(NONCE, 1, b"\0\1\0\1x"), b"public", ciphertext, ciphertext)
    keys = dap.encode_configs(key.config for key in KEYS)
    yield b"\0\0" + report.encode() * 2
    yield b"\0\1" + report.share(1).encode()
    yield b"\0\2" + keys
    yield b"\0\3" + dap.encode_errors([(NONCE, dap.ReportError.REPORT_REPLAYED)])
    yield b"\0\4" + dap.to_base64(b"\xfb\xff\0\1").encode()
    yield from (b"\1" + keys, b"\2\0", b"\2\1\0\0\0\x20\1\1", b"\3", b"\3\0\0\1\2\0\0\x36\x08\xff")
