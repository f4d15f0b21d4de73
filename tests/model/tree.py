"""The tree of seeds beneath the IDPF (draft, section 8.3) and beneath the two bound kinds.

A path is a tuple of bits. A node is one party's (seed, control bit).
"""

from dataclasses import dataclass, field

from tests.model.field import P64, P255, SIZE, add, decode, encode, sub
from tests.model.xof import FixedKeyAes, draw, tag, turboshake, xor

IDPF, DPF, PAYLOAD = 0, 0xFFFF0001, 0xFFFF0002


def pack(path):
    """A path as bytes, most significant bit first."""
    return bytes(
        sum(bit << (7 - i) for i, bit in enumerate(path[start : start + 8]))
        for start in range(0, len(path), 8)
    )


def unpack(data, length):
    return tuple(data[i // 8] >> (7 - i % 8) & 1 for i in range(length))


@dataclass
class Public:
    """The correction words. A level without a value has an empty list in `values`."""

    seeds: list = field(default_factory=list)
    controls: list = field(default_factory=list)
    values: list = field(default_factory=list)
    payload: bytes = b""


@dataclass
class Tree:
    algorithm: int
    bits: int
    ctx: bytes
    nonce: bytes
    length: int = 2
    leaf_field: int = P255
    payload_size: int = 0

    def field(self, level):
        return self.leaf_field if level == self.bits - 1 else P64

    def value_length(self, level):
        return 0 if self.algorithm == DPF and level < self.bits - 1 else self.length

    def _stream(self, level, seed, usage):
        last = self.algorithm == IDPF and level == self.bits - 1
        xof = turboshake if last else FixedKeyAes
        return xof(seed, tag(1, self.algorithm, usage, self.ctx), self.nonce)

    def _bound(self, node, path, usage):
        binder = self.nonce + bytes([node[1]]) + (self.bits - 1).to_bytes(2) + pack(path)
        return turboshake(node[0], tag(1, self.algorithm, usage, self.ctx), binder)

    def extend(self, level, seed):
        """Both children of a seed, uncorrected."""
        data = self._stream(level, seed, 0).read(32)
        return [
            (bytes([half[0] & 0xFE]) + half[1:], half[0] & 1) for half in (data[:16], data[16:])
        ]

    def step(self, public, node, path):
        """From the parent of `path`: the node at `path`, and its uncorrected value."""
        level = len(path) - 1
        seed, control = self.extend(level, node[0])[path[-1]]
        if node[1]:
            seed = xor(seed, public.seeds[level])
            control ^= public.controls[level][path[-1]]
        if self.algorithm != IDPF and level == self.bits - 1:
            stream = self._bound((seed, control), path, 1)
        elif self.algorithm == DPF:
            return (seed, control), []
        else:
            stream = self._stream(level, seed, 1)
            seed = stream.read(16)
        return (seed, control), draw(stream, self.field(level), self.length)

    def grow(self, public, nodes, path, value, words=None):
        """Add the level on which `path` ends, so that it holds `value`. Returns its two nodes.

        `words` is a cheat's own (seed correction, control corrections).
        """
        level, keep = len(path) - 1, path[-1]
        if words is None:
            first, second = (self.extend(level, seed) for seed, _ in nodes)
            words = (
                xor(first[1 - keep][0], second[1 - keep][0]),
                [first[side][1] ^ second[side][1] ^ (side == keep) for side in (0, 1)],
            )
        public.seeds.append(words[0])
        public.controls.append(words[1])
        nodes, masks = zip(*(self.step(public, node, path) for node in nodes), strict=True)
        p, sign = self.field(level), -1 if nodes[1][1] else 1
        public.values.append([sign * v % p for v in add(p, sub(p, value, masks[0]), masks[1])])
        return nodes

    def gen(self, path, values, keys, payload=b"", words=()):
        """The public share. `values` has a list for each level; `words` replaces the first ones."""
        public, nodes = Public(), [(keys[0], 0), (keys[1], 1)]
        for level, value in enumerate(values):
            forced = words[level] if level < len(words) else None
            nodes = self.grow(public, nodes, path[: level + 1], value, forced)
        masks = [self._bound(node, path, 2).read(len(payload)) for node in nodes]
        public.payload = xor(payload, xor(*masks))
        return public

    def walk(self, party, public, key, paths):
        """(node, uncorrected value) at the end of each path."""
        seen = {(): ((key, party), [])}
        for path in paths:
            for end in range(1, len(path) + 1):
                if path[:end] not in seen:
                    seen[path[:end]] = self.step(public, seen[path[: end - 1]][0], path[:end])
        return [seen[path] for path in paths]

    def eval(self, party, public, key, paths):
        """One party's share of the value at each path."""
        shares = []
        for path, (node, mask) in zip(paths, self.walk(party, public, key, paths), strict=True):
            p = self.field(len(path) - 1)
            share = add(p, mask, public.values[len(path) - 1]) if node[1] else mask
            shares.append([-v % p for v in share] if party else share)
        return shares

    def open(self, party, public, key, path):
        """One party's XOR share of the payload at a leaf."""
        [(node, _)] = self.walk(party, public, key, [path])
        mask = self._bound(node, path, 2).read(self.payload_size)
        return xor(mask, public.payload) if node[1] else mask

    def encode(self, public):
        flat = [bit for pair in public.controls for bit in pair]
        packed = sum(bit << i for i, bit in enumerate(flat)).to_bytes(
            (self.bits + 3) // 4, "little"
        )
        values = [encode(self.field(level), value) for level, value in enumerate(public.values)]
        return b"".join([packed, *public.seeds, *values, public.payload])

    def decode(self, data):
        position = 0

        def take(size):
            nonlocal position
            position += size
            return data[position - size : position]

        levels = range(self.bits)
        packed = int.from_bytes(take((self.bits + 3) // 4), "little")
        seeds = [take(16) for _ in levels]
        values = [
            decode(self.field(i), take(SIZE[self.field(i)] * self.value_length(i))) for i in levels
        ]
        payload = take(self.payload_size)
        if position != len(data) or packed >> (2 * self.bits):
            raise ValueError("malformed public share")
        controls = [[packed >> (2 * i + side) & 1 for side in (0, 1)] for i in levels]
        return Public(seeds, controls, values, payload)
