"""The paper's distributed point function with public parameters (appendix D), with a bound leaf.

Two keys share a table of vectors that are zero but at one point. A leaf's output hashes the whole
point and the control bit with the seed, so that no pair of keys can aim at two points.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poplar.crypto import point
from poplar.crypto.arguments import bit_string, instance, zeros
from poplar.crypto.core import exact, lib, ptr
from poplar.crypto.field import FIELD255, Field, checked
from poplar.errors import InputError

__all__ = ["Dpf"]

_MAX_FULL_BITS = 24


@dataclass(frozen=True)
class Dpf:
    """A DPF over points of `bits` bits, with `value_length` elements of `field` in each value.

    With `field=None` the elements are bytes, as uint8, and shares combine by XOR.
    """

    bits: int
    value_length: int = 1
    field: Field | None = FIELD255

    def __post_init__(self) -> None:
        point.settle(self, self.bits, self.value_length)
        if self.field is not None:
            instance(self.field, Field, "field")

    @property
    def _group(self) -> int:
        return self.field.encoded_size if self.field else 1

    @property
    def public_share_size(self) -> int:
        return point.tree_size(self.bits) + self.value_length * self._group

    def gen(
        self,
        alpha: bytes,
        beta: NDArray[Any] | bytes,
        ctx: bytes,
        nonce: bytes,
        rand: bytes | None = None,
    ) -> tuple[bytes, tuple[bytes, bytes]]:
        """The public share, and a key for each aggregator. `nonce` is 16 fresh random bytes."""
        params = point.Params(self.bits, self.value_length, ctx, nonce)
        alpha, keys = bit_string(alpha, self.bits, "alpha"), point.fresh_keys(rand)
        public = zeros((self.public_share_size,), np.uint8)
        buffers = alpha, self._encode(beta), b"".join(keys), public
        params.call(lib.poplar_dpf_gen, self._group, *map(ptr, buffers))
        return public.tobytes(), keys

    def eval_point(
        self, agg_id: int, public_share: bytes, key: bytes, point: bytes, ctx: bytes, nonce: bytes
    ) -> NDArray[Any]:
        """This aggregator's share of the value at one point."""
        value: NDArray[Any] = self.eval(agg_id, public_share, key, [point], ctx, nonce)[0]
        return value

    def eval(
        self,
        agg_id: int,
        public_share: bytes,
        key: bytes,
        points: Iterable[bytes],
        ctx: bytes,
        nonce: bytes,
    ) -> NDArray[Any]:
        """A row for each point of a set, in the order given."""
        joined, count = point.points(points, self.bits, "points")
        return self._eval(agg_id, public_share, key, joined, count, ctx, nonce)

    def eval_all(
        self, agg_id: int, public_share: bytes, key: bytes, ctx: bytes, nonce: bytes
    ) -> NDArray[Any]:
        """A row for each point of a domain of at most 24 bits: row i is the point that spells i."""
        if self.bits > _MAX_FULL_BITS:
            raise InputError(f"a whole domain may have {_MAX_FULL_BITS} bits, not {self.bits}")
        numbers = np.arange(2**self.bits, dtype=np.uint32) << (32 - self.bits)
        rows = numbers.astype(">u4").view(np.uint8).reshape(-1, 4)[:, : (self.bits + 7) // 8]
        return self._eval(agg_id, public_share, key, rows.tobytes(), len(rows), ctx, nonce)

    def _encode(self, beta: Any) -> bytes:
        if self.field:
            return checked(self.field, beta, (self.value_length,), "beta").tobytes()
        if isinstance(beta, np.ndarray) and beta.dtype == np.uint8 and beta.ndim == 1:
            beta = beta.tobytes()
        return exact(beta, self.value_length, "beta")

    def _eval(
        self,
        agg_id: int,
        public_share: bytes,
        key: bytes,
        points: bytes,
        count: int,
        ctx: bytes,
        nonce: bytes,
    ) -> NDArray[Any]:
        params = point.Params(self.bits, self.value_length, ctx, nonce)
        agg_id, key = point.party(agg_id, key)
        public = point.check_public(public_share, self.bits, [(self.field, self.value_length)])
        shape = count, self.value_length
        values = self.field.zeros(*shape) if self.field else zeros(shape, np.uint8)
        mine = self._group, agg_id, ptr(public), ptr(key)
        params.call(lib.poplar_dpf_eval, *mine, ptr(points), count, ptr(values))
        return values
