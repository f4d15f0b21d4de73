"""The three kinds of report: their sizes, and making and checking many at once."""

import os
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from poplar.crypto import core
from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8, Flags, ffi, lib, ptr, table
from poplar.crypto.shares import INNER, LEAF, Codec
from poplar.errors import InputError, ProtocolError

NONCE_SIZE: int = lib.POPLAR_NONCE_SIZE
RAND_SIZE: int = lib.POPLAR_RAND_SIZE
VERIFY_KEY_SIZE: int = lib.POPLAR_VERIFY_KEY_SIZE
CHALLENGE_SEED_SIZE: int = lib.POPLAR_CHALLENGE_SEED_SIZE

# Both rounds' messages of one report at the last level, with their copies in transit.
_MESSAGE_MEMORY = 640
# Two, so that a search with a stride of 1 keeps its candidates and walks no node twice.
NODES_PER_PARENT = 2


class Kind(IntEnum):
    POPLAR1 = lib.POPLAR_POPLAR1
    HISTOGRAM = lib.POPLAR_HISTOGRAM
    PAYLOAD = lib.POPLAR_PAYLOAD


def random_rows(count: int, width: int) -> U8:
    """Bytes from the operating system."""
    return np.frombuffer(os.urandom(count * width), np.uint8).reshape(count, width)


def node_spacing(width: int) -> int:
    """The bytes to reserve for one report's nodes, with room for the next levels to widen."""
    return int(lib.poplar_nodes_size(width + width // 16))


@lru_cache(maxsize=64)
def _describe(backend: Any, kind: int, bits: int, payload_size: int, ctx: bytes) -> "Native":
    text = ptr(ctx)
    return Native(
        ffi.new("poplar_scheme *", (backend, kind, bits, payload_size, text, len(ctx))), text
    )


@dataclass(frozen=True)
class Native:
    """A scheme as C sees it, with one context and one back end."""

    pointer: Any
    keeps_alive: Any


@dataclass(frozen=True)
class Scheme:
    kind: Kind
    bits: int
    payload_size: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.kind, Kind):
            raise InputError("kind must be a Kind")
        core.integer(self.bits, 1, lib.POPLAR_MAX_BITS, "bits")
        most = 2**30 if self.kind is Kind.PAYLOAD else 0
        core.integer(self.payload_size, min(most, 1), most, "payload_size")

    def native(self, ctx: bytes = b"") -> Native:
        return _describe(core.handle(), self.kind, self.bits, self.payload_size, core.context(ctx))

    @cached_property
    def vdaf_id(self) -> int:
        native = self.native()
        return int(lib.poplar_vdaf_id(native.pointer))

    @property
    def index_size(self) -> int:
        return (self.bits + 7) // 8

    @cached_property
    def public_share_size(self) -> int:
        native = self.native()
        return int(lib.poplar_public_share_size(native.pointer))

    @cached_property
    def input_share_size(self) -> int:
        native = self.native()
        return int(lib.poplar_input_share_size(native.pointer))

    @cached_property
    def stored_size(self) -> int:
        """The bytes of one report in an aggregator's files."""
        native = self.native()
        return int(lib.poplar_row_offset(native.pointer, self.bits)) + self.payload_size

    def state_size(self, width: int, parents: int | None = None) -> int:
        """The memory for one report, after an inner level with `width` candidates.

        `parents` is the number of their ancestors on the level that was counted before. At any
        stride, at most two nodes are kept for each of those.
        """
        kept = width if parents is None else min(width, NODES_PER_PARENT * parents)
        nodes = 0 if self.kind is Kind.HISTOGRAM else node_spacing(kept)
        return int(lib.POPLAR_HEAD_SIZE) + _MESSAGE_MEMORY + nodes

    def codec(self, param: AggParam) -> Codec:
        """The field of a level that this kind of report can be counted on."""
        if not isinstance(param, AggParam):
            raise InputError(f"the parameter must be an AggParam, not {type(param).__name__}")
        if param.level == self.bits - 1:
            return LEAF
        if param.level >= self.bits or self.kind is Kind.HISTOGRAM:
            raise ProtocolError(f"these {self.bits}-bit reports have no level {param.level}")
        return INNER

    def shard(
        self,
        ctx: bytes,
        indices: U8,
        nonces: U8,
        payloads: U8 | None = None,
        rand: U8 | None = None,
    ) -> tuple[U8, U8, U8]:
        """The public shares, the leader's input shares and the helper's, one report to a row."""
        indices = table(indices, None, self.index_size, "indices")
        count = len(indices)
        if (indices[:, -1] & core.padding_mask(self.bits)).any():
            raise InputError(f"a measurement has bits set past its first {self.bits}")
        nonces = table(nonces, count, NONCE_SIZE, "nonces")
        if payloads is not None or self.payload_size:
            payloads = table(payloads, count, self.payload_size, "payloads")
        rand = random_rows(count, RAND_SIZE) if rand is None else rand
        rand = table(rand, count, RAND_SIZE, "rand")

        native = self.native(ctx)
        # glibc keeps one freed allocation for the next call. It would return two halves to the
        # system, and their page faults would cost almost as much as the cryptography.
        split = count * self.public_share_size
        memory = np.empty(split + 2 * count * self.input_share_size, np.uint8)
        public = memory[:split].reshape(count, self.public_share_size)
        leader, helper = memory[split:].reshape(2, count, self.input_share_size)
        scratch = np.empty(lib.poplar_shard_scratch_size(native.pointer, count), np.uint8)
        buffers = (indices, payloads, nonces, rand, public, leader, helper, scratch)
        lib.poplar_shard(native.pointer, count, *map(ptr, buffers))
        return public, leader, helper

    def well_formed(self, public: U8, inputs: U8) -> Flags:
        """Which reports have no stray control bit and no field element out of range."""
        public = table(public, None, self.public_share_size, "public shares")
        inputs = table(inputs, len(public), self.input_share_size, "input shares")
        ok = np.empty(len(public), np.bool_)
        native = self.native()
        lib.poplar_well_formed(native.pointer, len(ok), ptr(public), ptr(inputs), ptr(ok))
        return ok
