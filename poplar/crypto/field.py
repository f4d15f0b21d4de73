"""Field64 and Field255 (draft, section 6.1), on NumPy arrays of any shape.

An element of `FIELD64` is one uint64. An element of `FIELD255` is a last axis of four uint64 limbs,
least significant first. Arithmetic runs in constant time; `array` and `ints` do not.
"""

import math
import os
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from poplar.crypto import xof
from poplar.crypto.arguments import MAX_BYTES, instance, zeros
from poplar.crypto.core import as_bytes, integer, lib, ptr
from poplar.errors import DecodeError, InputError, ResourceError

__all__ = ["FIELD64", "FIELD255", "Elements", "Field"]

Elements: TypeAlias = NDArray[np.uint64]

_MAX_AXES = 16


class Field(Enum):
    """A prime field. `add`, `sub` and `mul` work element by element, and broadcast."""

    FIELD64 = 2**64 - 2**32 + 1
    FIELD255 = 2**255 - 19

    def __repr__(self) -> str:
        return self.name

    @property
    def modulus(self) -> int:
        return self.value

    @property
    def encoded_size(self) -> int:
        """The bytes in one element."""
        return 8 if self is Field.FIELD64 else 32

    def array(self, values: Any) -> Elements:
        """The elements congruent to an integer, or to nested lists of integers."""
        try:
            numbers = np.array(values, dtype=object)
        except ValueError:
            raise InputError("values must be integers, in lists of equal length") from None
        except MemoryError:
            raise ResourceError("there is no memory for so many values") from None
        flat = numbers.reshape(-1)
        if numbers.ndim > _MAX_AXES or not all(isinstance(n, int | np.integer) for n in flat):
            raise InputError("values must be integers, in lists of equal length")
        data = b"".join((int(n) % self.modulus).to_bytes(self.encoded_size, "little") for n in flat)
        return self.decode(data).reshape(numbers.shape + _limbs(self))

    def ints(self, elements: Elements) -> Any:
        """Elements as an integer or nested lists of integers, each below the modulus."""
        elements = checked(self, elements)
        if self is Field.FIELD64:
            return elements.tolist()
        weights = np.array([1 << 64 * limb for limb in range(4)], dtype=object)
        return np.array(elements.astype(object) @ weights, dtype=object).tolist()

    def zeros(self, *shape: int) -> Elements:
        integer(len(shape), 0, _MAX_AXES, "the number of axes")
        shape = tuple(integer(length, 0, MAX_BYTES, "the length of an axis") for length in shape)
        return zeros(shape + _limbs(self), np.uint64)

    def random(self, *shape: int) -> Elements:
        """Uniform elements, expanded from a seed that the operating system draws."""
        out = self.zeros(*shape)
        count = out.nbytes // self.encoded_size
        data = xof.turboshake128(os.urandom(32), b"", b"", count, self.encoded_size)
        out[...] = np.frombuffer(data, np.uint64).reshape(out.shape)
        return out

    def share(self, elements: Elements) -> tuple[Elements, Elements]:
        """Two random arrays that add up to `elements`."""
        mask = self.random(*_shape(self, checked(self, elements)))
        return self.sub(elements, mask), mask

    def add(self, a: Elements, b: Elements) -> Elements:
        return self._combine(lib.poplar_field_add, a, b)

    def sub(self, a: Elements, b: Elements) -> Elements:
        return self._combine(lib.poplar_field_sub, a, b)

    def mul(self, a: Elements, b: Elements) -> Elements:
        return self._combine(lib.poplar_field_mul, a, b)

    def neg(self, a: Elements) -> Elements:
        return self.sub(self.zeros(), a)

    def inv(self, a: Elements) -> Elements:
        """Each element's inverse. Zero gives zero."""
        a = checked(self, a)
        out = zeros(a.shape, np.uint64)
        lib.poplar_field_inv(self.encoded_size, ptr(a), a.nbytes // self.encoded_size, ptr(out))
        return out

    def encode(self, elements: Elements) -> bytes:
        """The draft's encoding: each element little-endian, in row order."""
        return checked(self, elements).tobytes()

    def decode(self, data: bytes) -> Elements:
        """The vector that `data` encodes."""
        data = as_bytes(data, "data")
        count, rest = divmod(len(data), self.encoded_size)
        if rest:
            raise DecodeError(f"{len(data)} bytes are no whole number of {self.name} elements")
        if not lib.poplar_field_valid(self.encoded_size, ptr(data), count):
            raise DecodeError(f"a {self.name} element is at or above the modulus")
        return np.frombuffer(data, np.uint64).reshape((count, *_limbs(self))).copy()

    def _combine(self, operation: Any, a: Elements, b: Elements) -> Elements:
        a, b = checked(self, a), checked(self, b)
        try:
            shape = np.broadcast_shapes(a.shape, b.shape)
        except ValueError:
            raise InputError(f"the shapes {a.shape} and {b.shape} do not broadcast") from None
        out = zeros(shape, np.uint64)
        a, b = (np.asarray(np.broadcast_to(operand, shape), order="C") for operand in (a, b))
        operation(self.encoded_size, ptr(a), ptr(b), out.nbytes // self.encoded_size, ptr(out))
        return out


def _limbs(field: Field) -> tuple[int, ...]:
    """The axes that one element takes."""
    return () if field is Field.FIELD64 else (4,)


def _shape(field: Field, elements: Elements) -> tuple[int, ...]:
    return elements.shape[: elements.ndim - len(_limbs(field))]


def checked(
    field: Field,
    elements: Elements,
    shape: tuple[int | None, ...] | None = None,
    name: str = "an array",
) -> Elements:
    """`elements` in contiguous memory, if they are in this field and have this shape.

    A shape does not count the limbs, and None in it stands for any length.
    """
    instance(field, Field, "field")
    if not isinstance(elements, np.ndarray | np.generic) or elements.dtype != np.uint64:
        raise InputError(f"{name} must be a NumPy array of uint64: see {field.name}.array()")
    if elements.nbytes > MAX_BYTES or len(_shape(field, elements)) > _MAX_AXES:
        raise InputError(f"{name} is over 4 GiB, or has more than {_MAX_AXES} axes")
    elements = np.asarray(elements, order="C")
    actual = _shape(field, elements)
    if actual + _limbs(field) != elements.shape:
        raise InputError(f"{name} must have a last axis of 4 limbs, to be in {field.name}")
    if shape is not None and (
        len(shape) != len(actual)
        or any(wanted not in (None, length) for wanted, length in zip(shape, actual, strict=True))
    ):
        raise InputError(f"{name} must hold elements in the shape {shape}, not {actual}")
    if not lib.poplar_field_valid(field.encoded_size, ptr(elements), math.prod(actual)):
        raise InputError(f"{name} has an element at or above the modulus of {field.name}")
    return elements


FIELD64 = Field.FIELD64
FIELD255 = Field.FIELD255
