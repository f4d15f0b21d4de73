"""Both fields against Python's integers."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import DecodeError, InputError
from poplar.crypto.field import FIELD64, FIELD255, Field
from tests.crypto.support import edges, elements
from tests.model import field as model

fields = pytest.mark.parametrize("field", Field)


def assert_arithmetic(field, pairs):
    p = field.modulus
    a, b = (field.array([pair[i] for pair in pairs]) for i in (0, 1))
    assert field.ints(field.add(a, b)) == [(x + y) % p for x, y in pairs]
    assert field.ints(field.sub(a, b)) == [(x - y) % p for x, y in pairs]
    assert field.ints(field.mul(a, b)) == [x * y % p for x, y in pairs]
    assert field.ints(field.neg(a)) == [-x % p for x, _ in pairs]


def test_the_moduli_are_the_drafts():
    assert (FIELD64.modulus, FIELD255.modulus) == (model.P64, model.P255)


@fields
def test_arithmetic_on_every_pair_of_edges(field):
    assert_arithmetic(field, list(itertools.product(edges(field.modulus), repeat=2)))


@fields
def test_products_that_land_on_an_edge_are_fully_reduced(field):
    p = field.modulus
    factors = [n for n in edges(p) if n][::3] + field.ints(field.random(20))
    assert_arithmetic(field, [(x, pow(x, -1, p) * edge % p) for x in factors for edge in edges(p)])


@fields
@given(data=st.data())
def test_arithmetic_matches_integers(field, data):
    element = elements(field.modulus)
    assert_arithmetic(field, data.draw(st.lists(st.tuples(element, element), max_size=40)))


@fields
def test_inverses_multiply_to_one_and_zero_has_none(field):
    numbers = edges(field.modulus)
    assert field.ints(field.inv(field.array(numbers))) == [
        pow(n, -1, field.modulus) if n else 0 for n in numbers
    ]


@fields
def test_encoding_matches_the_model(field):
    numbers = edges(field.modulus)
    encoded = model.encode(field.modulus, numbers)
    assert field.encode(field.array(numbers)) == encoded
    assert field.ints(field.decode(encoded)) == numbers


def test_elements_are_uint64_with_the_least_limb_first():
    assert FIELD64.array([[-1, 2]]).tolist() == [[2**64 - 2**32, 2]]
    assert FIELD255.array([2**64 * 3 + 2]).tolist() == [[2, 3, 0, 0]]
    assert FIELD255.ints(FIELD255.array(2**200)) == 2**200


@fields
def test_operands_broadcast_and_may_be_strided(field):
    table = field.array([[1, 2, 3], [4, 5, 6]])
    assert field.ints(field.mul(table, field.array(10))) == [[10, 20, 30], [40, 50, 60]]
    assert field.ints(field.add(table[:, 0], table[::-1, 2])) == [7, 7]
    assert field.ints(field.sub(table[0, 0], table[1, 1])) == field.modulus - 4
    with pytest.raises(InputError, match="broadcast"):
        field.add(table, table[:, 0])


@fields
@pytest.mark.parametrize("excess", [0, 1, 18])
def test_an_element_at_or_above_the_modulus_is_refused(field, excess):
    for number in (field.modulus + excess, 256**field.encoded_size - 1 - excess):
        data = bytes(field.encoded_size) + number.to_bytes(field.encoded_size, "little")
        with pytest.raises(DecodeError):
            field.decode(data)
        with pytest.raises(InputError, match="modulus"):
            field.neg(np.frombuffer(data, np.uint64).reshape(field.zeros(2).shape))


@fields
def test_a_byte_too_few_or_too_many_is_refused(field):
    for size in (field.encoded_size - 1, field.encoded_size + 1):
        with pytest.raises(DecodeError):
            field.decode(bytes(size))


@fields
def test_shares_add_up_and_each_alone_is_uniform(field):
    secret = field.zeros(2000)
    shares = field.share(secret)
    assert not field.add(*shares).any()
    for share in shares:
        assert len(set(field.ints(share))) == 2000
        assert 800 < sum(n > field.modulus // 2 for n in field.ints(share)) < 1200
