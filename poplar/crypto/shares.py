"""Encoded vectors of field elements, as they travel between the aggregators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poplar.crypto.core import U8, Flags, exact, lib, ptr
from poplar.errors import DecodeError


@dataclass(frozen=True)
class Codec:
    """One field's vectors. `check` vets bytes from outside; the other methods trust theirs."""

    size: int
    modulus: int

    def check(self, data: object, count: int, name: str) -> bytes:
        data = exact(data, count * self.size, name, DecodeError)
        if not lib.poplar_field_valid(self.size, data, count):
            raise DecodeError(f"{name} holds a field element at or above the modulus")
        return data

    def _count(self, a: bytes | U8, b: bytes | U8, each_a: int = 1, each_b: int = 1) -> int:
        count = len(a) // (each_a * self.size)
        if (len(a), len(b)) != (count * each_a * self.size, count * each_b * self.size):
            raise DecodeError("the vectors' lengths do not match")
        return count

    def add(self, a: bytes | U8, b: bytes | U8) -> U8:
        out = np.empty(len(a), np.uint8)
        lib.poplar_field_add(self.size, ptr(a), ptr(b), self._count(a, b), ptr(out))
        return out

    def subtract(self, a: bytes | U8, b: bytes | U8) -> U8:
        out = np.empty(len(a), np.uint8)
        lib.poplar_field_sub(self.size, ptr(a), ptr(b), self._count(a, b), ptr(out))
        return out

    def second_round(self, agg_id: int, messages: bytes | U8, correlations: bytes | U8) -> bytes:
        """Each report's second-round share, from its first-round message and share of (A, B)."""
        count = self._count(messages, correlations, 3, 2)
        out = np.empty(count * self.size, np.uint8)
        lib.poplar_sketch_second(
            self.size, agg_id, ptr(messages), ptr(correlations), count, ptr(out)
        )
        return out.tobytes()

    def second_round_common(
        self, agg_id: int, own_first: bytes, peer_first: bytes, correlations: U8
    ) -> bytes:
        """The same under a common challenge, from both shares of Z."""
        count = self._count(own_first, peer_first)
        self._count(own_first, correlations, 1, 2)
        out = np.empty(count * self.size, np.uint8)
        lib.poplar_sketch_second_common(
            self.size, agg_id, own_first, peer_first, ptr(correlations), count, ptr(out)
        )
        return out.tobytes()

    def failures(self, a: bytes, b: bytes) -> Flags:
        """Which reports' second-round shares do not cancel."""
        failed = np.empty(self._count(a, b), np.bool_)
        lib.poplar_sketch_decide(self.size, a, b, len(failed), ptr(failed))
        return failed

    def encode(self, numbers: Sequence[int]) -> bytes:
        return b"".join((n % self.modulus).to_bytes(self.size, "little") for n in numbers)

    def decode(self, data: bytes | U8) -> list[int]:
        if self.size == 8:
            numbers: list[int] = np.frombuffer(data, "<u8").tolist()
            return numbers
        return [int.from_bytes(data[i : i + 32], "little") for i in range(0, len(data), 32)]

    def decode_signed(self, data: bytes | U8) -> list[int]:
        """Reads the upper half of the field as negative."""
        half = self.modulus // 2
        return [n - self.modulus if n > half else n for n in self.decode(data)]


INNER = Codec(lib.POPLAR_FIELD64, 2**64 - 2**32 + 1)
LEAF = Codec(lib.POPLAR_FIELD255, 2**255 - 19)
