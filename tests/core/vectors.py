"""Writes the test vectors to standard output, as the fields that vectors.c reads in turn.

A field is its length in four little-endian bytes, and then its bytes.
"""

import sys

from tests.conftest import SHARED, VECTORS
from tests.crypto.vectors import load
from tests.known.answers import ANSWERS


def packed(bits):
    number = sum(bit << place for place, bit in enumerate(reversed(bits)))
    return (number << -len(bits) % 8).to_bytes((len(bits) + 7) // 8)


def elements(numbers, size):
    return b"".join(int(number).to_bytes(size, "little") for number in numbers)


def xof(vector, kind):
    # Neither file has a draw that Field128 rejects, so its elements are the stream itself.
    stream = vector["expanded_vec_field128"]
    return [kind, vector["seed"], vector["dst"], vector["binder"], len(stream), stream]


def idpf(vector):
    yield from ("idpf", vector["bits"], len(vector["beta_leaf"]), vector["ctx"], vector["nonce"])
    yield packed(vector["alpha"])
    yield b"".join(elements(beta, 8) for beta in vector["beta_inner"])
    yield from (elements(vector["beta_leaf"], 32), b"".join(vector["keys"]))
    yield from (len(vector["public_share"]), vector["public_share"])


def column(reports, *path):
    for key in path:
        reports = [item[key] for item in reports]
    return b"".join(reports)


def shares(reports):
    yield column(reports, "public_share")
    yield from (column(reports, "input_shares", party) for party in (0, 1))


def poplar1(vector):
    reports, param = vector["reports"], vector["agg_param"]
    honest = [report for report in reports if report["measurement"] is not None]
    yield from ("poplar1", vector["bits"], vector["ctx"], len(honest))
    yield b"".join(packed(report["measurement"]) for report in honest)
    yield from (column(honest, "nonce"), column(honest, "rand"), *shares(honest))

    level, width = int.from_bytes(param[:2]), int.from_bytes(param[2:6])
    yield from (vector["verify_key"], level, width, param[6:])
    yield from (len(reports), column(reports, "nonce"), *shares(reports))
    for party in (0, 1):
        yield from (column(reports, "verifier_shares", step, party) for step in (0, 1))
    yield bytes(not report["out_shares"] for report in reports)
    for report in reports:
        yield from report["out_shares"]
    yield from (
        vector["agg_shares"] or [bytes(width * (32 if level + 1 == vector["bits"] else 8))] * 2
    )


def fields():
    vectors = dict(ANSWERS)
    if SHARED.is_dir():
        vectors |= {name: load(SHARED, name) for name in VECTORS}
    else:
        print(f"skipping the draft's test vectors: there is no folder {SHARED}", file=sys.stderr)
    yield len(vectors)
    for name, vector in vectors.items():
        yield name
        if "reports" in vector:
            yield from poplar1(vector)
        elif "alpha" in vector:
            yield from idpf(vector)
        else:
            yield from xof(vector, "aes" if "Aes" in name else "turboshake")


def encode(field):
    if isinstance(field, int):
        field = field.to_bytes(4, "little")
    elif isinstance(field, str):
        field = field.encode() + b"\0"
    return len(field).to_bytes(4, "little") + field


if __name__ == "__main__":
    sys.stdout.buffer.write(b"".join(map(encode, fields())))
