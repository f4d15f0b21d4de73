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
        self.seed, self.cipher = seed, _cipher(dst, binder)
        self.blocks, self.unread = 0, b""

    def read(self, size):
        while len(self.unread) < size:
            block = xor(self.seed, self.blocks.to_bytes(16, "little"))
            mixed = block[8:] + xor(block[8:], block[:8])
            self.unread += xor(self.cipher.encrypt(mixed), mixed)
            self.blocks += 1
        data, self.unread = self.unread[:size], self.unread[size:]
        return data


def draw(stream, p, count):
    """The next elements of a stream, by rejection sampling."""
    values = []
    while len(values) < count:
        value = int.from_bytes(stream.read(SIZE[p]), "little") % 2 ** p.bit_length()
        if value < p:
            values.append(value)
    return values
