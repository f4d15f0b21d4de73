"""The extractor E and the extractability game (paper, appendix D)."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from poplar.crypto.arguments import bit_string, instance, items
from poplar.crypto.core import integer, lib
from poplar.crypto.extractor.construction import Construction, Keys, Node, Tree, prefix_of, spell
from poplar.crypto.extractor.oracle import Oracle, Query, answer
from poplar.crypto.field import Elements
from poplar.errors import InputError

Permitted: TypeAlias = Callable[[int, list[int]], bool]

# A bound leaf's binder is the nonce, the control bit, two bytes of level, and then the point.
_POINT_AT = lib.POPLAR_NONCE_SIZE + 3


@dataclass(frozen=True)
class Claim:
    """An adversary's move: its keys, and a prefix at which it says that they vote."""

    keys: Keys
    level: int
    prefix: bytes


@dataclass(frozen=True)
class Verdict:
    """The adversary has `won` if its claim `votes`, and yet E `extracted` something else."""

    won: bool
    votes: bool
    claim: Claim
    extracted: bytes | None
    queries: int


def _one_vote(level: int, value: list[int]) -> bool:
    return value[0] == 1


class _NotAsked(Exception):
    """Evaluation needs a query that the adversary never made."""


class _Replay(Oracle):
    """Answers only the queries of a transcript."""

    def __init__(self, transcript: Iterable[Query]) -> None:
        self._asked = {instance(query, Query, "each query"): None for query in transcript}

    def ask(self, query: Query, size: int) -> bytes:
        if query not in self._asked:
            raise _NotAsked
        return answer(query, size)


def extract(
    construction: Construction,
    keys: Keys,
    transcript: Iterable[Query],
    permitted: Permitted = _one_vote,
) -> dict[int, bytes]:
    """E: by level, the least prefix that the transcript shows to have a permitted value.

    `permitted(level, value)` is the paper's set P; by default, a first element of 1. A level with
    no such prefix is left out. With n bits and t queries, E takes O(n t^2) steps at most.
    """
    if not callable(permitted):
        raise InputError("permitted must be a function of a level and a value")
    oracle = _Replay(items(transcript, "transcript"))
    tree = Tree(instance(construction, Construction, "construction"), oracle, keys)
    unbound = construction.levels[:-1] if construction.bound else construction.levels
    known = list(_search(tree, unbound[-1] + 1)) if unbound else []
    if construction.bound:
        known += _bound_leaves(tree, construction.bits, oracle.transcript)
    found: dict[int, bytes] = {}
    for level, prefix, shares in known:
        if level not in found and _votes(construction, level, shares, permitted):
            found[level] = prefix
    return found


def _search(tree: Tree, depth: int) -> Iterator[tuple[int, bytes, list[Elements]]]:
    """The prefixes of the first levels that the transcript can evaluate, in order.

    Prefixes at which both aggregators' nodes are the same have the same subtree, so only the least
    is kept. Each node comes from one query, which leaves O(t^2) pairs on a level.
    """
    frontier: dict[tuple[Node, ...], int] = {tree.roots: 0}
    for level in range(depth):
        parents, frontier = frontier, {}
        for pair, number in parents.items():
            for child in (2 * number, 2 * number + 1):
                prefix = spell(child, level)
                try:
                    steps = [tree.child(b, pair[b], level, prefix) for b in (0, 1)]
                except _NotAsked:
                    continue
                frontier.setdefault(tuple(node for node, _ in steps), child)
                if shares := [share for _, share in steps if share is not None]:
                    yield level, prefix, shares


def _bound_leaves(
    tree: Tree, bits: int, transcript: Iterable[Query]
) -> Iterator[tuple[int, bytes, list[Elements]]]:
    """The points that the transcript can evaluate, in order.

    Equal nodes no longer have equal values, so the search above would lose points. But each query
    for a bound leaf spells out its point.
    """
    last = bits - 1
    tails = {query.binder[_POINT_AT:] for query in transcript if query.xof == "turboshake"}
    for point in sorted(tails):
        if len(point) == last // 8 + 1 and point == prefix_of(point, last):
            with suppress(_NotAsked):
                yield last, point, [tree.share(agg_id, last, point) for agg_id in (0, 1)]


def _votes(
    construction: Construction, level: int, shares: list[Elements], permitted: Permitted
) -> bool:
    """Zero is never permitted: an honest key has it almost everywhere."""
    field = construction.field(level)
    value = field.ints(field.add(*shares))
    return any(value) and bool(permitted(level, value))


def play(
    construction: Construction,
    adversary: Callable[[Construction, Oracle], Claim],
    permitted: Permitted = _one_vote,
) -> Verdict:
    """One game. The adversary must do all its hashing through the oracle that it is given."""
    if not callable(adversary):
        raise InputError("adversary must be a function of a construction and an oracle")
    oracle = Oracle()
    claim = adversary(instance(construction, Construction, "construction"), oracle)
    keys, levels = instance(claim, Claim, "the adversary's result").keys, construction.levels
    level = integer(claim.level, levels[0], levels[-1], "the claim's level")
    prefix = bit_string(claim.prefix, level + 1, "the claim's prefix")

    extracted = extract(construction, keys, oracle.transcript, permitted).get(level)
    shares = [construction.eval(Oracle(), agg_id, keys, level, prefix) for agg_id in (0, 1)]
    votes = _votes(construction, level, shares, permitted)
    return Verdict(votes and extracted != prefix, votes, claim, extracted, len(oracle.transcript))
