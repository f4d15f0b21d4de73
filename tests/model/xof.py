"""The two XOFs (draft, section 6.2). Each is an object with `read(size)`."""

from functools import lru_cache

from Crypto.Cipher import AES
from Crypto.Hash import TurboSHAKE128

from tests.model.field import SIZE

VERSION = 18


def xor(left, right):
    assert len(left) == len(right)
    return (int.from_bytes(left) ^ int.from_bytes(right)).to_bytes(len(left))


def tag(algorithm_class, algorithm, usage, ctx):
    return bytes([VERSION, algorithm_class]) + algorithm.to_bytes(4) + usage.to_bytes(2) + ctx


def turboshake(seed, dst, binder):
    message = len(dst).to_bytes(2, "little") + dst + bytes([len(seed)]) + seed + binder
    return TurboSHAKE128.new(domain=1, data=message)


@lru_cache(maxsize=64)
def _cipher(dst, binder):
    message = len(dst).to_bytes(2, "little") + dst + binder
    return AES.new(TurboSHAKE128.new(domain=2, data=message).read(16), AES.MODE_ECB)


class FixedKeyAes:
    def __init__(self, seed, dst, binder):
        self.seed, self.cipher = int.from_bytes(seed, "little"), _cipher(dst, binder)
        self.blocks, self.unread = 0, b""

    def read(self, size):
        mixed = b""
        while len(self.unread) + len(mixed) < size:
            high, low = divmod(self.seed ^ self.blocks, 2**64)
            mixed += (high | (high ^ low) << 64).to_bytes(16, "little")
            self.blocks += 1
        self.unread += xor(self.cipher.encrypt(mixed), mixed)
        data, self.unread = self.unread[:size], self.unread[size:]
        return data


def draw(stream, p, count):
    """The next elements of a stream, by rejection sampling."""
    values = []
    while len(values) < count:
        data = stream.read(SIZE[p] * (count - len(values)))
        for start in range(0, len(data), SIZE[p]):
            value = int.from_bytes(data[start : start + SIZE[p]], "little") % 2 ** p.bit_length()
            if value < p:
                values.append(value)
    return values
