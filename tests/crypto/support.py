"""Strategies and helpers that the tests of the C core share."""

import pytest
from hypothesis import strategies as st

from poplar.crypto.core import backends
from tests.model.field import P64

KEY, CTX, NONCE = bytes(range(32)), b"tests", bytes(range(16))

contexts = st.binary(max_size=200)
blocks = st.binary(min_size=16, max_size=16)
depths = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 33, 65])


def each_backend():
    """Forces each back end in turn, so that one slow run of the model can judge them all."""
    for name in backends():
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("POPLAR_BACKEND", name)
            yield name


def edges(p):
    """The elements beside each place where a carry or a reduction changes."""
    powers = (32, 63, 64) if p == P64 else (51, 52, 64, 104, 128, 192, 254)
    places = [0, 19, 38, p // 2, *(2**k for k in powers), *(-(2**k) for k in powers)]
    return sorted({(place + step) % p for place in places for step in range(-2, 3)})


def elements(p):
    return st.one_of(st.sampled_from(edges(p)), st.integers(0, p - 1))


def vectors(p, length):
    return st.lists(elements(p), min_size=length, max_size=length)


def index(number, bits):
    """The `bits`-bit string that spells this number."""
    return (number << -bits % 8).to_bytes((bits + 7) // 8)


def indices(bits):
    return st.integers(0, 2**bits - 1).map(lambda number: index(number, bits))


def prefix(string, level):
    return index(int.from_bytes(string) >> (8 * len(string) - level - 1), level + 1)


def around(strings, level):
    """The prefixes of these strings at a level, and their siblings, in order."""
    numbers = {int.from_bytes(s) >> (8 * len(s) - level - 1) for s in strings}
    return [index(number, level + 1) for number in sorted(numbers | {n ^ 1 for n in numbers})]
