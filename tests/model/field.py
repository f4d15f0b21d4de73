"""The two fields, each known by its modulus (draft, section 6.1)."""

P64 = 2**64 - 2**32 + 1
P255 = 2**255 - 19
SIZE = {P64: 8, P255: 32}


def encode(p, values):
    return b"".join((value % p).to_bytes(SIZE[p], "little") for value in values)


def decode(p, data):
    size = SIZE[p]
    values = [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]
    if len(data) % size or any(value >= p for value in values):
        raise ValueError("not a vector of field elements")
    return values


def add(p, *vectors):
    return [sum(column) % p for column in zip(*vectors, strict=True)]


def sub(p, left, right):
    return [(a - b) % p for a, b in zip(left, right, strict=True)]
