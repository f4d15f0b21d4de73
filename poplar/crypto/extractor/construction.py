"""The DPF and the IDPF, written over an oracle so that each of their queries can be seen."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

from poplar.crypto import point, xof
from poplar.crypto.arguments import bit_string, instance, items
from poplar.crypto.core import as_bytes, context, exact, integer, lib
from poplar.crypto.extractor.oracle import Oracle, Query
from poplar.crypto.field import FIELD64, FIELD255, Elements, Field, checked
from poplar.errors import InputError

_IDPF_ID, _DPF_ID, _BOUND_IDPF_ID = 0, 0xFFFF0001, 0xFFFF0002
_EXTEND, _CONVERT = 0, 1
_SEED, _NONCE = point.SEED_SIZE, lib.POPLAR_NONCE_SIZE


@dataclass(frozen=True)
class Node:
    """One aggregator's state at a node. The root is its key, with its agg_id as control bit."""

    seed: bytes = field(repr=False)
    control: int = field(repr=False)

    def __post_init__(self) -> None:
        seed, control = exact(self.seed, _SEED, "seed"), integer(self.control, 0, 1, "control")
        vars(self).update(seed=seed, control=control)


@dataclass(frozen=True)
class Correction:
    """One level's corrections to a child's seed, and to the left and right control bits."""

    seed: bytes
    controls: tuple[int, int]

    def __post_init__(self) -> None:
        controls = tuple(integer(bit, 0, 1, "a control") for bit in _two(self.controls, "controls"))
        vars(self).update(seed=exact(self.seed, _SEED, "seed"), controls=controls)


@dataclass(frozen=True)
class Keys:
    """All that a client sends, encoded as `Dpf` and `Idpf` take it."""

    nonce: bytes
    public_share: bytes = field(repr=False)
    keys: tuple[bytes, bytes] = field(repr=False)

    def __post_init__(self) -> None:
        vars(self).update(
            nonce=exact(self.nonce, _NONCE, "nonce"),
            public_share=as_bytes(self.public_share, "public_share"),
            keys=tuple(exact(key, _SEED, "a key") for key in _two(self.keys, "keys")),
        )


@dataclass(frozen=True)
class Construction:
    """A DPF, or with `incremental` an IDPF, whose last level is in Field255.

    A bound DPF is `Dpf`, an unbound IDPF is `Idpf`, and a bound IDPF is the tree of a payload
    report. An unbound DPF is the paper's, and exists only here.
    """

    bits: int
    _: KW_ONLY
    incremental: bool = False
    bound: bool = True
    value_length: int = 1
    ctx: bytes = b""

    def __post_init__(self) -> None:
        point.settle(self, self.bits, self.value_length)
        instance(self.incremental, bool, "incremental")
        instance(self.bound, bool, "bound")
        vars(self)["ctx"] = context(self.ctx)

    @property
    def levels(self) -> range:
        """The levels that have values."""
        return range(0 if self.incremental else self.bits - 1, self.bits)

    def field(self, level: int) -> Field:
        """The field of a level's values."""
        integer(level, self.levels[0], self.levels[-1], "a level with values")
        return FIELD255 if level == self.bits - 1 else FIELD64

    def extend(self, oracle: Oracle, nonce: bytes, level: int, seed: bytes) -> tuple[Node, Node]:
        """The left and right children at `level` of a seed, before any correction."""
        query = self._query(_EXTEND, nonce, integer(level, 0, self.bits - 1, "level"), seed)
        data = instance(oracle, Oracle, "oracle").ask(query, 2 * _SEED)
        left, right = (
            Node(bytes([half[0] & 0xFE]) + half[1:], half[0] & 1)
            for half in (data[:_SEED], data[_SEED:])
        )
        return left, right

    def step(
        self,
        oracle: Oracle,
        nonce: bytes,
        parent: Node,
        level: int,
        prefix: bytes,
        correction: Correction,
    ) -> tuple[Node, Elements | None]:
        """The node at `prefix`, and its value before correction if the level has values."""
        level = integer(level, 0, self.bits - 1, "level")
        prefix = bit_string(prefix, level + 1, "prefix")
        parent, bit = instance(parent, Node, "parent"), bit_at(prefix, level)
        instance(correction, Correction, "correction")
        node = self.extend(oracle, nonce, level, parent.seed)[bit]
        if parent.control:
            node = Node(xor(node.seed, correction.seed), node.control ^ correction.controls[bit])
        if level not in self.levels:
            return node, None
        if level == self.bits - 1 and not self._is_the_drafts:
            binder = exact(nonce, _NONCE, "nonce")
            if self.bound:
                binder += bytes([node.control]) + level.to_bytes(2) + prefix
            query = Query("turboshake", node.seed, self._tag(_CONVERT), binder)
            return node, self._draw(oracle, query, 0, level)[1]
        seed, value = self._draw(
            oracle, self._query(_CONVERT, nonce, level, node.seed), _SEED, level
        )
        return Node(seed, node.control), value

    def gen(
        self,
        oracle: Oracle,
        alpha: bytes,
        values: Sequence[Elements] | None = None,
        *,
        nonce: bytes | None = None,
        rand: bytes | None = None,
        corrections: Sequence[Correction] = (),
    ) -> Keys:
        """Keys whose values on the path to `alpha` are `values`, one for each of `levels`.

        By default each element is 1. A cheat's `corrections` replace those of the first levels.
        """
        alpha, keys = bit_string(alpha, self.bits, "alpha"), point.fresh_keys(rand)
        nonce = os.urandom(_NONCE) if nonce is None else nonce
        words, betas = items(corrections, "corrections"), self._betas(values)
        integer(len(words), 0, self.bits, "the number of corrections")
        nodes, encoded = [Node(keys[0], 0), Node(keys[1], 1)], []
        for level in range(self.bits):
            if level == len(words):
                a, b = (self.extend(oracle, nonce, level, node.seed) for node in nodes)
                keep = bit_at(alpha, level)
                lose = 1 - keep
                left, right = (a[i].control ^ b[i].control ^ (i == keep) for i in (0, 1))
                words.append(Correction(xor(a[lose].seed, b[lose].seed), (left, right)))
            where = level, prefix_of(alpha, level), words[level]
            (leader, w0), (helper, w1) = (self.step(oracle, nonce, node, *where) for node in nodes)
            nodes = [leader, helper]
            if w0 is not None and w1 is not None:
                group = self.field(level)
                difference = group.add(group.sub(betas[level], w0), w1)
                encoded.append(
                    group.encode(group.neg(difference) if helper.control else difference)
                )
        controls = sum((w.controls[0] | w.controls[1] << 1) << 2 * i for i, w in enumerate(words))
        packed = controls.to_bytes(point.controls_size(self.bits), "little")
        return Keys(nonce, b"".join([packed, *(word.seed for word in words), *encoded]), keys)

    def eval(self, oracle: Oracle, agg_id: int, keys: Keys, level: int, prefix: bytes) -> Elements:
        """One aggregator's share of the value at a prefix, or for a DPF at a point."""
        self.field(level)
        prefix, agg_id = (
            bit_string(prefix, int(level) + 1, "prefix"),
            integer(agg_id, 0, 1, "agg_id"),
        )
        tree = Tree(self, oracle, keys)
        return tree.share(agg_id, int(level), prefix)

    @property
    def _is_the_drafts(self) -> bool:
        return self.incremental and not self.bound

    def _tag(self, usage: int) -> bytes:
        incremental = _BOUND_IDPF_ID if self.bound else _IDPF_ID
        return xof.tag(
            xof.IDPF_CLASS, incremental if self.incremental else _DPF_ID, usage, self.ctx
        )

    def _query(self, usage: int, nonce: bytes, level: int, seed: bytes) -> Query:
        last = self._is_the_drafts and level == self.bits - 1
        seed, nonce = exact(seed, _SEED, "seed"), exact(nonce, _NONCE, "nonce")
        return Query("turboshake" if last else "aes", seed, self._tag(usage), nonce)

    def _draw(self, oracle: Oracle, query: Query, skip: int, level: int) -> tuple[bytes, Elements]:
        """The first bytes of a stream, and the value that rejection sampling finds after them."""
        group, draws = self.field(level), self.value_length
        size, limit = group.encoded_size, 1 << group.modulus.bit_length()
        while True:
            data = oracle.ask(query, skip + draws * size)
            starts = range(skip, len(data), size)
            numbers = (int.from_bytes(data[i : i + size], "little") % limit for i in starts)
            kept = [number for number in numbers if number < group.modulus]
            if len(kept) == self.value_length:
                return data[:skip], group.array(kept)
            draws += 1

    def _betas(self, values: Sequence[Elements] | None) -> dict[int, Elements]:
        if values is None:
            return {
                level: self.field(level).array([1] * self.value_length) for level in self.levels
            }
        values = items(values, "values")
        if len(values) != len(self.levels):
            raise InputError(f"values must have {len(self.levels)} vectors, not {len(values)}")
        return {
            level: checked(self.field(level), value, (self.value_length,), "each of the values")
            for level, value in zip(self.levels, values, strict=True)
        }


class Tree:
    """A client's keys, decoded for evaluation under one oracle."""

    def __init__(self, construction: Construction, oracle: Oracle, keys: Keys) -> None:
        self._construction, self._oracle = construction, oracle
        self._nonce = instance(keys, Keys, "keys").nonce
        self.roots = Node(keys.keys[0], 0), Node(keys.keys[1], 1)

        bits, length = construction.bits, construction.value_length
        runs: list[tuple[Field | None, int]] = [
            (FIELD64, length * (len(construction.levels) - 1)),
            (FIELD255, length),
        ]
        data = point.check_public(keys.public_share, bits, runs)
        seeds, position = point.controls_size(bits), point.tree_size(bits)
        controls = int.from_bytes(data[:seeds], "little")
        self._words = [
            Correction(data[at : at + _SEED], (controls >> 2 * i & 1, controls >> 2 * i + 1 & 1))
            for i, at in enumerate(range(seeds, position, _SEED))
        ]
        self._values = {}
        for level in construction.levels:
            group = construction.field(level)
            self._values[level] = group.decode(
                data[position : position + length * group.encoded_size]
            )
            position += length * group.encoded_size

    def child(
        self, agg_id: int, parent: Node, level: int, prefix: bytes
    ) -> tuple[Node, Elements | None]:
        """The paper's EvalNext: a node, and a share of its value if the level has values."""
        where = level, prefix, self._words[level]
        node, value = self._construction.step(self._oracle, self._nonce, parent, *where)
        if value is None:
            return node, None
        group = self._construction.field(level)
        value = group.add(value, self._values[level]) if node.control else value
        return node, group.neg(value) if agg_id else value

    def share(self, agg_id: int, level: int, prefix: bytes) -> Elements:
        """The paper's EvalPrefix, at a level that has values."""
        node = self.roots[agg_id]
        for i in range(level + 1):
            node, value = self.child(agg_id, node, i, prefix_of(prefix, i))
        assert value is not None
        return value


def xor(a: bytes, b: bytes) -> bytes:
    return (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))


def bit_at(string: bytes, level: int) -> int:
    return string[level // 8] >> 7 - level % 8 & 1


def prefix_of(string: bytes, level: int) -> bytes:
    return string[: level // 8] + bytes([string[level // 8] & 0xFF00 >> level % 8 + 1])


def spell(number: int, level: int) -> bytes:
    """The prefix at `level` whose bits are those of `number`."""
    return (number << 7 - level % 8).to_bytes(level // 8 + 1)


def _two(values: object, name: str) -> list[bytes]:
    values = items(values, name)
    if len(values) != 2:
        raise InputError(f"{name} must be a pair")
    return values
