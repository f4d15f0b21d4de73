"""The C core: its back ends, and the checks that stand between Python's values and its pointers."""

import operator
import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from poplar.crypto._native import ffi as ffi
from poplar.crypto._native import lib as lib
from poplar.errors import InputError

U8: TypeAlias = NDArray[np.uint8]
Flags: TypeAlias = NDArray[np.bool_]


def _find_backends() -> dict[str, Any]:
    found: dict[str, Any] = {}
    while pointer := lib.poplar_backend_at(len(found)):
        found[ffi.string(lib.poplar_backend_name(pointer)).decode()] = pointer
    return found


_BACKENDS = _find_backends()
_FASTEST = next(iter(_BACKENDS))


def backends() -> tuple[str, ...]:
    """The back ends that this machine runs, fastest first."""
    return tuple(_BACKENDS)


def backend() -> str:
    """The back end in use: the fastest, unless POPLAR_BACKEND names another."""
    name = os.environ.get("POPLAR_BACKEND") or _FASTEST
    if name not in _BACKENDS:
        raise InputError(
            f"POPLAR_BACKEND is {name!r}, but this machine runs only: {', '.join(_BACKENDS)}"
        )
    return name


def handle() -> Any:
    """The C pointer to the back end in use."""
    return _BACKENDS[backend()]


def ptr(data: object, ctype: str = "uint8_t") -> Any:
    """A pointer to contiguous memory, which stays alive while the pointer does. None is NULL."""
    return ffi.NULL if data is None else ffi.from_buffer(ctype + "[]", data)


def as_bytes(data: object, name: str) -> bytes:
    """An immutable copy of a bytes-like value, so that no other thread can resize it under C."""
    if type(data) is bytes:
        return data
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"{name} must be bytes, not {type(data).__name__}")
    try:
        return memoryview(data).tobytes()
    except ValueError:
        raise InputError(f"{name} is a memoryview that has been released") from None


def exact(data: object, size: int, name: str, error: type[InputError] = InputError) -> bytes:
    """`data` as bytes, if it has exactly `size` of them."""
    data = as_bytes(data, name)
    if len(data) != size:
        raise error(f"{name} must have {size} bytes, not {len(data)}")
    return data


def context(ctx: object) -> bytes:
    """An application context, which must fit in a domain separation tag."""
    ctx = as_bytes(ctx, "ctx")
    if len(ctx) > lib.POPLAR_MAX_CONTEXT:
        raise InputError(f"ctx must have at most {lib.POPLAR_MAX_CONTEXT} bytes, not {len(ctx)}")
    return ctx


def integer(value: Any, low: int, high: int, name: str) -> int:
    """`value` as an int, if it is from `low` to `high`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be an integer, not {type(value).__name__}") from None
    if not low <= number <= high:
        raise InputError(f"{name} must be from {low} to {high}")
    return number


def table(data: object, rows: int | None, width: int, name: str) -> U8:
    """`data` as a contiguous array with `width` bytes in each row."""
    if not isinstance(data, np.ndarray) or data.dtype != np.uint8 or data.ndim != 2:
        raise InputError(f"{name} must be a two-dimensional array of bytes")
    if data.shape[1] != width or rows not in (None, data.shape[0]):
        expected = f"{width} columns" if rows is None else f"{rows} rows of {width} bytes"
        raise InputError(f"{name} must have {expected}, not the shape {data.shape}")
    return np.ascontiguousarray(data)


def one_row(data: bytes) -> U8:
    return np.frombuffer(data, np.uint8).reshape(1, len(data))


def padding_mask(bits: int) -> int:
    """The unused bits in the last byte of a packed string."""
    return (1 << (-bits % 8)) - 1
