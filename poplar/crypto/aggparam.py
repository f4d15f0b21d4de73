"""The aggregation parameter: a level of the prefix tree, and the candidate prefixes on it."""

import struct
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from poplar.crypto.core import U8, as_bytes, exact, integer, lib, padding_mask, table
from poplar.errors import DecodeError, InputError, ProtocolError

_HEADER = struct.Struct(">HI")
_MAX_PREFIXES = 2**30 - 1  # The kernel numbers nodes in 31 bits.


class AggParam:
    """Prefixes of `level + 1` bits each, packed most significant bit first.

    Order and uniqueness are for `Poplar1.is_valid` to judge, as in the draft.
    """

    __slots__ = ("_level", "_packed")

    def __init__(self, level: int, prefixes: Iterable[bytes] | U8) -> None:
        self._level = integer(level, 0, lib.POPLAR_MAX_BITS - 1, "level")
        size = self._level // 8 + 1
        if isinstance(prefixes, np.ndarray):
            self._packed = table(prefixes, None, size, "prefixes").tobytes()
        elif isinstance(prefixes, Iterable) and not isinstance(prefixes, bytes | str):
            name = f"a prefix of level {self._level}"
            self._packed = b"".join(exact(prefix, size, name, DecodeError) for prefix in prefixes)
        else:
            raise InputError("prefixes must be a sequence of bytes objects")
        if width(self) > _MAX_PREFIXES:
            raise InputError(f"a level can have at most {_MAX_PREFIXES} prefixes")
        if (self.array[:, -1] & padding_mask(self._level + 1)).any():
            raise DecodeError(f"a prefix of level {self._level} has padding bits set")

    @property
    def level(self) -> int:
        return self._level

    @property
    def prefixes(self) -> tuple[bytes, ...]:
        return tuple(row.tobytes() for row in self.array)

    @property
    def array(self) -> U8:
        """The prefixes as a read-only array, one to a row."""
        return np.frombuffer(self._packed, np.uint8).reshape(-1, self._level // 8 + 1)

    def encode(self) -> bytes:
        return _HEADER.pack(self._level, width(self)) + self._packed

    @classmethod
    def decode(cls, encoded: bytes) -> "AggParam":
        encoded = as_bytes(encoded, "an aggregation parameter")
        if len(encoded) < _HEADER.size:
            raise DecodeError("an aggregation parameter is shorter than its header")
        level, count = _HEADER.unpack_from(encoded)
        size = level // 8 + 1
        name = f"an aggregation parameter with {count} prefixes of level {level}"
        exact(encoded, _HEADER.size + count * size, name, DecodeError)
        return cls(level, np.frombuffer(encoded, np.uint8)[_HEADER.size :].reshape(count, size))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AggParam) and self.encode() == other.encode()

    def __hash__(self) -> int:
        return hash(self.encode())

    def __repr__(self) -> str:
        return f"<AggParam: level {self._level}, {width(self)} prefixes>"


def width(param: AggParam) -> int:
    """The number of prefixes."""
    return len(param.array)


def _keys(prefixes: U8) -> NDArray[np.bytes_]:
    """Rows as strings of one length, which NumPy orders byte by byte."""
    return prefixes.view(f"S{prefixes.shape[1]}")[:, 0]


def _cut(param: AggParam, level: int) -> U8:
    """Each prefix's ancestor on `level`."""
    cut = param.array[:, : level // 8 + 1].copy()
    cut[:, -1] &= 0xFF ^ padding_mask(level + 1)
    return cut


def ancestors_on(param: AggParam, level: int) -> AggParam:
    """The distinct ancestors of sorted prefixes, on a level at or above theirs."""
    cut = _cut(param, level)
    keys, distinct = _keys(cut), np.ones(len(cut), np.bool_)
    distinct[1:] = keys[1:] != keys[:-1]
    return AggParam(level, cut[distinct])


def find_ancestors(param: AggParam, known: AggParam) -> NDArray[np.intp]:
    """Where each prefix's ancestor stands among the sorted `known`, or -1 if it is not there."""
    if param.level <= known.level:
        raise ProtocolError(f"level {param.level} cannot follow level {known.level}")
    keys, wanted = _keys(known.array), _keys(_cut(param, known.level))
    positions = np.searchsorted(keys, wanted)
    return np.where(np.searchsorted(keys, wanted, "right") > positions, positions, -1)


def require_ancestors(param: AggParam, previous: AggParam) -> None:
    """The draft's rule that every prefix extends one of the previous, sorted, prefixes."""
    if (find_ancestors(param, previous) < 0).any():
        raise ProtocolError(f"a prefix has no ancestor on level {previous.level}")


def require_order(param: AggParam) -> None:
    keys = _keys(param.array)
    if (keys[:-1] >= keys[1:]).any():
        raise ProtocolError("prefixes must be unique and in lexicographic order")
