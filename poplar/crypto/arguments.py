"""Checks on the arguments of the public primitives, made before any of them reaches C."""

import math
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from poplar.crypto.core import exact, padding_mask
from poplar.errors import InputError, ResourceError

T = TypeVar("T")

# The most that one call makes. It also keeps every size far inside size_t.
MAX_BYTES = 2**32


def instance(value: object, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")
    return value


def items(values: object, name: str) -> list[Any]:
    if isinstance(values, str | bytes) or (isinstance(values, np.ndarray) and not values.ndim):
        raise InputError(f"{name} must be a sequence, not one value")
    if not isinstance(values, Iterable):
        raise InputError(f"{name} must be a sequence, not {type(values).__name__}")
    try:
        return list(values)
    except MemoryError:
        raise ResourceError(f"there is no memory to list the {name}") from None


def bit_string(data: bytes, bits: int, name: str) -> bytes:
    """A string of `bits` bits, most significant first."""
    data = exact(data, (bits + 7) // 8, name)
    if data[-1] & padding_mask(bits):
        raise InputError(f"{name} has {bits} bits, so the rest of its last byte must be zero")
    return data


def zeros(shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    size = math.prod(max(length, 1) for length in shape) * np.dtype(dtype).itemsize
    if size > MAX_BYTES:
        raise InputError(f"the result would take {size:,} bytes; one call makes at most 4 GiB")
    try:
        return np.zeros(shape, dtype)
    except MemoryError:
        raise ResourceError(f"there is no memory for a result of {size:,} bytes") from None
