"""Writes answers.json: `python -m tests.known.generate`.

The answers come from the plain Python model, which shares no code with the package, and
`make interop` confirms them with libprio-rs. Each case is a Poplar1 vector in the VDAF draft's
schema, without `operations`. A report whose `measurement` is null was altered after sharding, and
one without `out_shares` must be rejected.
"""

import hashlib
import json
from pathlib import Path

from tests.model.field import add, encode
from tests.model.tree import pack
from tests.model.vdaf import Vdaf

PATH = Path(__file__).with_name("answers.json")
LONG = "10011" * 26
# The context, the clients' strings, the prefixes to count, and the string of an altered report.
CASES = {
    "one bit": (b"", ["1", "0"], ["0", "1"], None),
    "first level": (b"known", ["101", "011"], ["0", "1"], None),
    "inner level": (b"known", ["110100101"] * 2, ["00000", "11010", "11011"], "110100101"),
    "last level": (b"known" * 40, ["110100101"], ["110100100", "110100101"], "110100100"),
    "deep level": (b"known", [LONG], [LONG[:128] + "0", LONG[:128] + "1"], None),
}


def _bits(text):
    return [digit == "1" for digit in text]


def _fixed_bytes(size, *label):
    return hashlib.shake_128(repr(label).encode()).digest(size)


def _case(name, ctx, honest, prefixes, altered):
    vdaf, level = Vdaf("POPLAR1", len(honest[0])), len(prefixes[0]) - 1
    p, key = vdaf.field(level), _fixed_bytes(32, name, "verify key")
    packed = [pack(_bits(prefix)) for prefix in prefixes]
    reports, accepted = [], []
    for number, string in enumerate([*honest, altered] if altered else honest):
        nonce, rand = (_fixed_bytes(size, name, number, size) for size in (16, 128))
        report, measurement = vdaf.shard(ctx, pack(_bits(string)), nonce, rand), _bits(string)
        if number == len(honest):
            share, measurement = bytearray(report.inputs[0]), None
            share[vdaf.correlation_offset(level)] ^= 1
            report = report._replace(inputs=(bytes(share), report.inputs[1]))
        run = vdaf.verify(key, ctx, level, packed, report)
        assert run.valid == (measurement is not None)
        accepted += [run.out] * run.valid
        reports.append(
            {
                "measurement": measurement,
                "nonce": nonce,
                "rand": rand,
                "public_share": report.public,
                "input_shares": report.inputs,
                "verifier_shares": [run.first, run.second],
                "out_shares": [encode(p, share) for share in run.out if run.valid],
            }
        )
    return {
        "bits": vdaf.bits,
        "ctx": ctx,
        "verify_key": key,
        "agg_param": level.to_bytes(2) + len(packed).to_bytes(4) + b"".join(packed),
        "reports": reports,
        "agg_shares": [encode(p, add(p, *shares)) for shares in zip(*accepted, strict=True)],
        "agg_result": [sum(each.startswith(prefix) for each in honest) for prefix in prefixes],
    }


def generate():
    """The file's text, with a line for each case."""
    lines = [
        f"{json.dumps(name)}: {json.dumps(_case(name, *case), default=bytes.hex)}"
        for name, case in CASES.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    PATH.write_text(generate(), "utf-8")
