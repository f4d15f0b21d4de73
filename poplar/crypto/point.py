"""What the IDPF and the DPF share: parameters for C, keys, and the layout of a public share."""

import os
from collections.abc import Iterable
from typing import Any

from poplar.crypto.arguments import bit_string, items
from poplar.crypto.core import context, exact, ffi, handle, integer, lib, ptr
from poplar.crypto.field import Field
from poplar.errors import DecodeError

SEED_SIZE: int = lib.POPLAR_SEED_SIZE
MAX_BITS: int = lib.POPLAR_MAX_BITS
MAX_VALUE_LENGTH = 2**24


class Params:
    """A poplar_point_params, and the buffers that it points to."""

    def __init__(self, bits: int, value_length: int, ctx: bytes, nonce: bytes) -> None:
        ctx, nonce = context(ctx), exact(nonce, lib.POPLAR_NONCE_SIZE, "nonce")
        self._ctx, self._nonce = ptr(ctx), ptr(nonce)
        self._struct = ffi.new(
            "poplar_point_params *",
            [handle(), bits, value_length, self._ctx, len(ctx), self._nonce],
        )

    def call(self, function: Any, *arguments: object) -> None:
        function(self._struct, *arguments)


def fresh_keys(rand: bytes | None) -> tuple[bytes, bytes]:
    rand = os.urandom(2 * SEED_SIZE) if rand is None else exact(rand, 2 * SEED_SIZE, "rand")
    return rand[:SEED_SIZE], rand[SEED_SIZE:]


def party(agg_id: int, key: bytes) -> tuple[int, bytes]:
    return integer(agg_id, 0, 1, "agg_id"), exact(key, SEED_SIZE, "the key", DecodeError)


def points(strings: Iterable[bytes], bits: int, name: str) -> tuple[bytes, int]:
    """Strings of `bits` bits, joined, and how many they are."""
    checked = [bit_string(string, bits, f"each of the {name}") for string in items(strings, name)]
    return b"".join(checked), len(checked)


def controls_size(bits: int) -> int:
    return (bits + 3) // 4


def tree_size(bits: int) -> int:
    """The bytes of a public share that come before its value corrections."""
    return controls_size(bits) + SEED_SIZE * bits


def check_public(data: bytes, bits: int, values: list[tuple[Field | None, int]]) -> bytes:
    """A public share whose value corrections are these runs of (field or bytes, count)."""
    sizes = [count * (field.encoded_size if field else 1) for field, count in values]
    position = tree_size(bits)
    data = exact(data, position + sum(sizes), "the public share", DecodeError)
    if data[controls_size(bits) - 1] >> (2 * bits - 1) % 8 + 1:
        raise DecodeError("the public share has unused control bits set")
    for (field, _), size in zip(values, sizes, strict=True):
        if field:
            field.decode(data[position : position + size])
        position += size
    return data


def settle(instance: object, bits: int, value_length: int) -> None:
    """Check the sizes of a frozen dataclass, and store them as plain ints, which cannot wrap."""
    vars(instance).update(
        bits=integer(bits, 1, MAX_BITS, "bits"),
        value_length=integer(value_length, 1, MAX_VALUE_LENGTH, "value_length"),
    )
