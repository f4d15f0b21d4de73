"""Poplar1 (draft-irtf-cfrg-vdaf-20, section 8), one report at a time."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from poplar.crypto import core, kernel, scheme
from poplar.crypto.aggparam import AggParam, require_ancestors, require_order, width
from poplar.crypto.arguments import items
from poplar.crypto.core import U8, exact, ffi, lib, one_row
from poplar.crypto.shares import Codec
from poplar.errors import DecodeError, InputError, ProtocolError, VerificationError


@dataclass(frozen=True)
class VerifyState:
    """An aggregator's secret state between two rounds. Opaque."""

    codec: Codec = field(repr=False)
    agg_id: int = field(repr=False)
    correlation: bytes | None = field(repr=False)  # None after round one.
    out_share: bytes = field(repr=False)


def decode_report(
    layout: scheme.Scheme, nonce: bytes, public_share: bytes, input_share: bytes
) -> tuple[U8, U8, U8]:
    """One report's three parts as rows, if they are well formed."""
    nonces = one_row(exact(nonce, scheme.NONCE_SIZE, "the nonce", DecodeError))
    public = one_row(exact(public_share, layout.public_share_size, "the public share", DecodeError))
    inputs = one_row(exact(input_share, layout.input_share_size, "the input share", DecodeError))
    if not layout.well_formed(public, inputs)[0]:
        raise DecodeError(
            "the report has an unused control bit set, or a field element at or above the modulus"
        )
    return nonces, public, inputs


class Poplar1:
    """The VDAF for strings of `bits` bits, with the draft's methods. Messages are encoded bytes."""

    def __init__(self, bits: int) -> None:
        bits = core.integer(bits, 1, lib.POPLAR_MAX_BITS, "bits")
        self._scheme = scheme.Scheme(scheme.Kind.POPLAR1, bits)

    @property
    def bits(self) -> int:
        return self._scheme.bits

    def __repr__(self) -> str:
        return f"Poplar1({self.bits})"

    def shard(
        self, ctx: bytes, measurement: bytes, nonce: bytes, rand: bytes | None = None
    ) -> tuple[bytes, list[bytes]]:
        """The public share and the two input shares. `rand` (128 bytes) is for test vectors."""
        # Scheme.shard's arrays would cost as much as the cryptography of a single report.
        layout, native = self._scheme, self._scheme.native(ctx)
        measurement = exact(measurement, layout.index_size, "the measurement")
        if measurement[-1] & core.padding_mask(layout.bits):
            raise InputError(f"the measurement has bits set past its first {layout.bits}")
        nonce = exact(nonce, scheme.NONCE_SIZE, "the nonce")
        rand = (
            os.urandom(scheme.RAND_SIZE) if rand is None else exact(rand, scheme.RAND_SIZE, "rand")
        )

        leader = layout.public_share_size
        helper = leader + layout.input_share_size
        end = helper + layout.input_share_size
        start = lib.poplar_shard_scratch_size(native.pointer, 1)
        scratch = ffi.new("uint8_t[]", start + end)
        out = scratch + start
        shares = (out, out + leader, out + helper)
        lib.poplar_shard(native.pointer, 1, measurement, ffi.NULL, nonce, rand, *shares, scratch)
        made = ffi.buffer(out, end)
        return made[:leader], [made[leader:helper], made[helper:]]

    def is_valid(self, agg_param: AggParam, previous_agg_params: Sequence[AggParam]) -> bool:
        """Whether a report that was verified with the previous parameters may be with this one."""
        previous = items(previous_agg_params, "previous_agg_params")
        try:
            self._scheme.codec(agg_param)
            require_order(agg_param)
            if previous:
                self._scheme.codec(previous[-1])
                known = np.unique(previous[-1].array, axis=0)
                require_ancestors(agg_param, AggParam(previous[-1].level, known))
        except ProtocolError:
            return False
        return True

    def verify_init(
        self,
        verify_key: bytes,
        ctx: bytes,
        agg_id: int,
        agg_param: AggParam,
        nonce: bytes,
        public_share: bytes,
        input_share: bytes,
    ) -> tuple[VerifyState, bytes]:
        """The state and the first-round verifier share. Never use one report twice on a level."""
        codec = self._scheme.codec(agg_param)
        require_order(agg_param)
        engine = kernel.Kernel(self._scheme, agg_id, verify_key, ctx)
        report = decode_report(self._scheme, nonce, public_share, input_share)
        rows = kernel.aligned(kernel.UNIT * self._scheme.stored_size)
        scratch = kernel.aligned(kernel.scratch_size(width(agg_param)))
        total = np.zeros(width(agg_param) * codec.size, np.uint8)
        walk, sketching = kernel.Walk(agg_param, None), kernel.Sketching(agg_param.level)
        evaluator = kernel.Evaluator(engine, kernel.Mode.SKETCH, walk, sketching, scratch, total)
        evaluator.enter(np.arange(kernel.UNIT) == 0, engine.pack(*report, rows), rows)
        first, correlation = np.empty(3 * codec.size, np.uint8), np.empty(2 * codec.size, np.uint8)
        evaluator.run(0, kernel.UNIT, first, correlation)
        state = VerifyState(codec, engine.agg_id, correlation.tobytes(), total.tobytes())
        return state, first.tobytes()

    def verifier_shares_to_message(
        self, ctx: bytes, agg_param: AggParam, verifier_shares: Sequence[bytes]
    ) -> bytes:
        """Round one's message, or `b""` after round two. VerificationError if the sketch fails."""
        core.context(ctx)
        codec = self._scheme.codec(agg_param)
        shares = [
            core.as_bytes(share, "a verifier share")
            for share in items(verifier_shares, "verifier_shares")
        ]
        if len(shares) != 2:
            raise InputError(f"there must be two verifier shares, not {len(shares)}")
        count = 1 if len(shares[0]) == codec.size else 3
        leader, helper = (codec.check(share, count, "a verifier share") for share in shares)
        if count == 3:
            return codec.add(leader, helper).tobytes()
        if codec.failures(leader, helper)[0]:
            raise VerificationError("the report failed the sketch")
        return b""

    def verify_next(self, ctx: bytes, verify_state: VerifyState, verifier_message: bytes) -> Any:
        """After round one, the next state and verifier share. After round two, the output share.

        Give a state one message only: two second-round shares expose the client's randomness.
        """
        core.context(ctx)
        state = verify_state
        if not isinstance(state, VerifyState):
            raise InputError("verify_state must come from verify_init or verify_next")
        if state.correlation is None:
            exact(verifier_message, 0, "the second-round message", DecodeError)
            return state.out_share
        message = state.codec.check(verifier_message, 3, "the first-round message")
        share = state.codec.second_round(state.agg_id, message, state.correlation)
        return replace(state, correlation=None), share

    def agg_init(self, agg_param: AggParam) -> bytes:
        return bytes(self._scheme.codec(agg_param).size * width(agg_param))

    def agg_update(self, agg_param: AggParam, agg_share: bytes, out_share: bytes) -> bytes:
        return self.merge(agg_param, [agg_share, out_share])

    def merge(self, agg_param: AggParam, agg_shares: Sequence[bytes]) -> bytes:
        codec, total = self._scheme.codec(agg_param), self.agg_init(agg_param)
        for share in items(agg_shares, "agg_shares"):
            total = codec.add(total, codec.check(share, width(agg_param), "a share")).tobytes()
        return total

    def unshard(
        self, agg_param: AggParam, agg_shares: Sequence[bytes], num_measurements: int
    ) -> list[int]:
        """The count of each prefix. As in the draft, `num_measurements` is not used."""
        core.integer(num_measurements, 0, 2**64, "num_measurements")
        return self._scheme.codec(agg_param).decode(self.merge(agg_param, agg_shares))
