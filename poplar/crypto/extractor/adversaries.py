"""Two ways to vote twice under an unbound leaf. docs/bound-leaf.md explains both.

Each gives both aggregators the same key, and makes their outputs differ by the same amount at two
leaves. One leaf correction then serves both, unless a leaf is bound to its point and control bit.
"""

import os
from collections.abc import Callable
from functools import partial

from poplar.crypto.arguments import instance
from poplar.crypto.extractor.construction import (
    Construction,
    Correction,
    Node,
    prefix_of,
    spell,
    xor,
)
from poplar.crypto.extractor.game import Claim
from poplar.crypto.extractor.oracle import Oracle
from poplar.errors import InputError

# The two points differ only within this many first bits.
_LEVELS = 3


def equal_seeds(construction: Construction, oracle: Oracle) -> Claim:
    """Seed corrections of zero keep the seeds equal, while the control bits always differ."""
    words = [Correction(bytes(16), (1, 1))] * _checked(construction).bits
    return _vote_twice(construction, oracle, lambda nonce, key: words)


def mirrors(construction: Construction, oracle: Oracle) -> Claim:
    """Swaps the aggregators' seeds between the subtrees, joins them, and swaps them again."""

    def corrections(nonce: bytes, key: bytes) -> list[Correction]:
        nodes, words = [Node(key, 0), Node(key, 1)], []
        for level in range(_LEVELS):
            a, b = (construction.extend(oracle, nonce, level, node.seed) for node in nodes)
            left, right = (a[side].control ^ b[side].control ^ 1 for side in (0, 1))
            word = Correction(xor(a[0].seed, (b[0] if level == 1 else a[1]).seed), (left, right))
            nodes = [construction.step(oracle, nonce, n, level, b"\0", word)[0] for n in nodes]
            words.append(word)
        return words

    return _vote_twice(_checked(construction), oracle, corrections)


def _checked(construction: Construction) -> Construction:
    if instance(construction, Construction, "construction").bits < _LEVELS:
        raise InputError(f"this adversary needs {_LEVELS} bits or more")
    return construction


def _vote_twice(
    construction: Construction,
    oracle: Oracle,
    corrections: Callable[[bytes, bytes], list[Correction]],
) -> Claim:
    """Programs the least point, lets E see it, and claims a twin that it has evaluated too."""
    last = construction.bits - 1
    least, *others = (spell(n << construction.bits - _LEVELS, last) for n in range(2**_LEVELS))
    twin = None
    while twin is None:
        nonce, key = os.urandom(16), os.urandom(16)
        words = corrections(nonce, key)
        outlook = partial(_outlook, construction, oracle, nonce, key, words)
        wanted = outlook(least)
        twin = next((point for point in others if outlook(point) == wanted), None)
    keys = construction.gen(oracle, least, nonce=nonce, rand=2 * key, corrections=words)
    for agg_id in (0, 1):
        construction.eval(oracle, agg_id, keys, last, twin)
    return Claim(keys, last, twin)


def _outlook(
    construction: Construction,
    oracle: Oracle,
    nonce: bytes,
    key: bytes,
    words: list[Correction],
    point: bytes,
) -> object:
    """All that decides an unbound leaf's value, after these corrections. Equal seeds cancel."""
    a, b = Node(key, 0), Node(key, 1)
    for level, word in enumerate(words):
        where = level, prefix_of(point, level), word
        a, b = (construction.step(oracle, nonce, node, *where)[0] for node in (a, b))
    return (a.control, b.control) if a.seed == b.seed else (a, b)
