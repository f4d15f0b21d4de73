"""Poplar1 (draft, section 8.2) and the two bound kinds. Indices and messages are bytes."""

import os
from dataclasses import dataclass
from typing import NamedTuple

from tests.model import sketch
from tests.model.field import P64, P255, add, decode, encode, sub
from tests.model.tree import DPF, IDPF, PAYLOAD, Tree, unpack
from tests.model.xof import draw, tag, turboshake

ALGORITHMS = {"POPLAR1": (6, IDPF), "HISTOGRAM": (DPF, DPF), "PAYLOAD": (PAYLOAD, PAYLOAD)}
SHARD, CORRELATION_INNER, CORRELATION_LEAF, VERIFY = 1, 2, 3, 4
COMMON_CHALLENGE = 0x8000


class Report(NamedTuple):
    nonce: bytes
    public: bytes
    inputs: tuple[bytes, bytes]


class Transcript(NamedTuple):
    """One report at one level. `first`, `second` and `out` hold each aggregator's share."""

    first: list[bytes]
    second: list[bytes]
    out: list[list[int]]
    valid: bool


@dataclass(frozen=True)
class Vdaf:
    kind: str
    bits: int
    payload_size: int = 0

    @classmethod
    def of(cls, scheme):
        """The model of a `poplar.crypto.scheme.Scheme`."""
        return cls(scheme.kind.name, scheme.bits, scheme.payload_size)

    @property
    def levels(self):
        """The levels that can be counted."""
        return range(self.bits - 1 if self.kind == "HISTOGRAM" else 0, self.bits)

    def field(self, level):
        return P255 if level == self.bits - 1 else P64

    def tree(self, ctx, nonce):
        return Tree(ALGORITHMS[self.kind][1], self.bits, ctx, nonce, payload_size=self.payload_size)

    def _stream(self, seed, usage, ctx, binder):
        return turboshake(seed, tag(0, ALGORITHMS[self.kind][0], usage, ctx), binder)

    def _masks(self, ctx, nonce, party, seed):
        """One party's share of (a, b, c), by level."""
        inner, leaf = (
            self._stream(seed, usage, ctx, bytes([party]) + nonce)
            for usage in (CORRELATION_INNER, CORRELATION_LEAF)
        )
        drawn = draw(inner, P64, 3 * (len(self.levels) - 1)) + draw(leaf, P255, 3)
        return {level: drawn[3 * i : 3 * i + 3] for i, level in enumerate(self.levels)}

    def shard(self, ctx, index, nonce=None, rand=None, payload=b"", *, value=None, words=()):
        """A report. A cheat gives `value(level, authenticator) -> pair`, or correction `words`."""
        nonce, rand = nonce or os.urandom(16), rand or os.urandom(128)
        keys, seeds = (rand[:16], rand[16:32]), (rand[32:64], rand[64:96])
        stream = self._stream(rand[96:], SHARD, ctx, nonce)
        authenticators = {i: draw(stream, self.field(i), 1)[0] for i in self.levels}

        value = value or (lambda level, authenticator: [1, authenticator])
        values = [value(i, authenticators[i]) if i in self.levels else [] for i in range(self.bits)]
        tree = self.tree(ctx, nonce)
        payload = payload.ljust(self.payload_size, b"\0")
        public = tree.gen(unpack(index, self.bits), values, keys, payload, words)

        masks = [self._masks(ctx, nonce, party, seeds[party]) for party in (0, 1)]
        leader, helper = keys[0] + seeds[0], keys[1] + seeds[1]
        for i in self.levels:
            p = self.field(i)
            whole = sketch.correlation(p, authenticators[i], add(p, masks[0][i], masks[1][i]))
            share = draw(stream, p, 2)
            leader += encode(p, sub(p, whole, share))
            helper += encode(p, share)
        return Report(nonce, tree.encode(public), (leader, helper))

    def correlation_offset(self, level):
        """Where the share of (A, B) for a level starts in an input share."""
        return 48 + 16 * self.levels.index(level)

    def verify(self, verify_key, ctx, level, prefixes, report, seed=None):
        """Both aggregators' work on one report: the draft's, or with a seed, protocol 2's."""
        p, tree = self.field(level), self.tree(ctx, report.nonce)
        public, paths = tree.decode(report.public), [unpack(x, level + 1) for x in prefixes]
        usage, binder = (VERIFY, report.nonce) if seed is None else (COMMON_CHALLENGE, seed)
        stream = self._stream(verify_key, usage, ctx, binder + level.to_bytes(2))
        challenge = draw(stream, p, len(paths))

        first, second, out = [], [], []
        for party, share in enumerate(report.inputs):
            pairs = tree.eval(party, public, share[:16], paths)
            masks = self._masks(ctx, report.nonce, party, share[16:48])[level]
            first.append(sketch.first_round(p, pairs, challenge, masks))
            out.append([vote for vote, _ in pairs])
        for party, share in enumerate(report.inputs):
            start = self.correlation_offset(level)
            correlation = decode(p, share[start : start + (64 if p == P255 else 16)])
            opened = add(p, *first)
            if seed is None:
                second.append(sketch.second_round(p, party, opened, correlation))
            else:
                second.append(
                    sketch.second_round_from_z(p, party, opened[0], first[party], correlation)
                )
        return Transcript(
            [encode(p, share if seed is None else share[:1]) for share in first],
            [encode(p, share) for share in second],
            out,
            add(p, *second) == [0],
        )

    def open(self, ctx, party, leaf, report):
        """One aggregator's XOR share of a report's payload at a leaf."""
        tree = self.tree(ctx, report.nonce)
        key = report.inputs[party][:16]
        return tree.open(party, tree.decode(report.public), key, unpack(leaf, self.bits))
