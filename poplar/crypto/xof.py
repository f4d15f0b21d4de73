"""The two XOFs of the draft's section 6.2, as the first bytes of a stream."""

import numpy as np

from poplar.crypto.arguments import MAX_BYTES, zeros
from poplar.crypto.core import as_bytes, exact, handle, integer, lib, ptr
from poplar.errors import InputError

_VERSION = 18
VDAF_CLASS, IDPF_CLASS = 0, 1


def tag(algorithm_class: int, algorithm: int, usage: int, ctx: bytes) -> bytes:
    """The draft's format_dst(), and then the context."""
    return bytes([_VERSION, algorithm_class]) + algorithm.to_bytes(4) + usage.to_bytes(2) + ctx


def _at_most(data: bytes, limit: int, name: str) -> bytes:
    data = as_bytes(data, name)
    if len(data) > limit:
        raise InputError(f"{name} has {len(data)} bytes, and the limit is {limit}")
    return data


def turboshake128(seed: bytes, dst: bytes, binder: bytes, n: int, element_size: int = 1) -> bytes:
    """n bytes of XofTurboShake128, or n elements of the field whose elements have this size."""
    seed, dst = _at_most(seed, 255, "seed"), _at_most(dst, 65535, "dst")
    binder, n = as_bytes(binder, "binder"), integer(n, 0, MAX_BYTES, "the output's length")
    out = zeros((n, element_size), np.uint8)
    strings = ptr(seed), len(seed), ptr(dst), len(dst), ptr(binder), len(binder)
    lib.poplar_xof_turboshake(*strings, element_size, n, ptr(out))
    return out.tobytes()


def fixed_key_aes128(
    seed: bytes, dst: bytes, binder: bytes, n: int, element_size: int = 1
) -> bytes:
    """The same for XofFixedKeyAes128."""
    seed, dst = exact(seed, lib.POPLAR_SEED_SIZE, "seed"), _at_most(dst, 65535, "dst")
    binder, n = as_bytes(binder, "binder"), integer(n, 0, MAX_BYTES, "the output's length")
    out = zeros((n, element_size), np.uint8)
    strings = ptr(seed), ptr(dst), len(dst), ptr(binder), len(binder)
    lib.poplar_xof_aes(handle(), *strings, element_size, n, ptr(out))
    return out.tobytes()
