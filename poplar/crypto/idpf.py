"""The incremental distributed point function: the paper's section 6, as the draft's 8.3 has it.

Two keys share a tree of vectors that are zero but on the path to one string. Level i has the
prefixes of i + 1 bits. Values are in Field64, and on the last level in Field255.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from poplar.crypto import point
from poplar.crypto.arguments import bit_string, instance, zeros
from poplar.crypto.core import integer, lib, ptr
from poplar.crypto.field import FIELD64, FIELD255, Elements, Field, checked
from poplar.errors import InputError

__all__ = ["Idpf", "State"]


@dataclass(frozen=True, eq=False)
class State:
    """One aggregator's place in the tree, from `Idpf.root` or `Idpf.eval_next`.

    It never changes, so one state serves both children. `level` is -1 at the root. The other
    members are secret or internal, and may change.
    """

    level: int
    idpf: "Idpf" = field(repr=False)
    params: point.Params = field(repr=False)
    agg_id: int = field(repr=False)
    public_share: bytes = field(repr=False)
    node: bytes = field(repr=False)


@dataclass(frozen=True)
class Idpf:
    """An IDPF over strings of `bits` bits, with `value_length` elements in each value."""

    bits: int
    value_length: int = 1

    def __post_init__(self) -> None:
        point.settle(self, self.bits, self.value_length)

    @property
    def public_share_size(self) -> int:
        return point.tree_size(self.bits) + self.value_length * (8 * (self.bits - 1) + 32)

    def field(self, level: int) -> Field:
        """The field of a level's values."""
        return FIELD255 if integer(level, 0, self.bits - 1, "level") == self.bits - 1 else FIELD64

    def gen(
        self,
        alpha: bytes,
        beta_inner: Elements,
        beta_leaf: Elements,
        ctx: bytes,
        nonce: bytes,
        rand: bytes | None = None,
    ) -> tuple[bytes, tuple[bytes, bytes]]:
        """The paper's Gen: the public share, and a key for each aggregator.

        `beta_inner` has a row for each level but the last. `nonce` is 16 fresh random bytes.
        """
        params = point.Params(self.bits, self.value_length, ctx, nonce)
        alpha, keys = bit_string(alpha, self.bits, "alpha"), point.fresh_keys(rand)
        inner = checked(FIELD64, beta_inner, (self.bits - 1, self.value_length), "beta_inner")
        leaf = checked(FIELD255, beta_leaf, (self.value_length,), "beta_leaf")
        public = zeros((self.public_share_size,), np.uint8)
        params.call(lib.poplar_idpf_gen, *map(ptr, (alpha, inner, leaf, b"".join(keys), public)))
        return public.tobytes(), keys

    def root(self, agg_id: int, public_share: bytes, key: bytes, ctx: bytes, nonce: bytes) -> State:
        """The state that `eval_next` starts from."""
        agg_id, key = point.party(agg_id, key)
        values: list[tuple[Field | None, int]] = [
            (FIELD64, self.value_length * (self.bits - 1)),
            (FIELD255, self.value_length),
        ]
        public_share = point.check_public(public_share, self.bits, values)
        params = point.Params(self.bits, self.value_length, ctx, nonce)
        return State(-1, self, params, agg_id, public_share, key + bytes([agg_id]))

    def eval_next(self, state: State, bit: int) -> tuple[State, Elements]:
        """The paper's EvalNext: the state at a child, and this aggregator's share of its value."""
        if instance(state, State, "state").idpf != self:
            raise InputError("the state belongs to an IDPF of another size")
        if state.level == self.bits - 1:
            raise InputError("the state is at a leaf, which has no children")
        level, bit = integer(state.level + 1, 0, self.bits - 1, "level"), integer(bit, 0, 1, "bit")
        node = np.frombuffer(state.node, np.uint8).copy()
        value = self.field(level).zeros(self.value_length)
        where = state.agg_id, ptr(state.public_share), level, bit
        state.params.call(lib.poplar_idpf_eval_next, *where, ptr(node), ptr(value))
        return replace(state, level=level, node=node.tobytes()), value

    def eval_prefix(
        self,
        agg_id: int,
        public_share: bytes,
        key: bytes,
        level: int,
        prefix: bytes,
        ctx: bytes,
        nonce: bytes,
    ) -> Elements:
        """The paper's EvalPrefix: this aggregator's share of the value at one prefix."""
        value: Elements = self.eval(agg_id, public_share, key, level, [prefix], ctx, nonce)[0]
        return value

    def eval(
        self,
        agg_id: int,
        public_share: bytes,
        key: bytes,
        level: int,
        prefixes: Iterable[bytes],
        ctx: bytes,
        nonce: bytes,
    ) -> Elements:
        """The draft's eval: a row for each of a level's prefixes, which may come in any order."""
        root = self.root(agg_id, public_share, key, ctx, nonce)
        level = integer(level, 0, self.bits - 1, "level")
        joined, count = point.points(prefixes, level + 1, "prefixes")
        values = self.field(level).zeros(count, self.value_length)
        mine = root.agg_id, ptr(root.public_share), ptr(root.node)
        root.params.call(lib.poplar_idpf_eval, *mine, level, ptr(joined), count, ptr(values))
        return values
