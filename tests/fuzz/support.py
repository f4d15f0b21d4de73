"""What the targets share, and where their inputs are kept.

A target is a module in `targets/` with `check(data)`, which raises on a fault, and `seeds()`, which
gives valid inputs. It may have `WORDS`, which the fuzzer swaps for the tokens of a text.
"""

import base64
import hashlib
import importlib
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
TARGETS = sorted(path.stem for path in (HERE / "targets").glob("*.py"))
MAX_INPUT = 4096


def target(name):
    return importlib.import_module(f"tests.fuzz.targets.{name}")


def corpus_file(name):
    """Inputs that reach code which the seeds do not: one to a line, in Base 64."""
    return HERE / "corpus" / f"{name}.txt"


def corpus(name):
    path = corpus_file(name)
    return list(map(base64.b64decode, path.read_text().splitlines())) if path.exists() else []


def faults(name):
    """The files of inputs that once failed."""
    return sorted((HERE / "faults" / name).glob("*"))


def noise(label, size):
    """Random bytes that are the same on every run, so that an input always does the same."""
    return hashlib.shake_128(label.encode()).digest(size)


def shard(query, ctx, values):
    """Nonces, public shares and both input shares, the same on every run."""

    def rows(label, width):
        return np.frombuffer(noise(label, len(values) * width), np.uint8).reshape(-1, width)

    indices, payloads = query.measure(values)
    if payloads is not None:
        indices[:, -16:] = rows("tags", 16)
    nonces = rows("nonces", 16)
    return nonces, *query.scheme.shard(ctx, indices, nonces, payloads, rows("rand", 128))


class Input:
    """The fuzzer's bytes, as choices. Zeros follow them."""

    def __init__(self, data):
        self._data = data

    def __bool__(self):
        return bool(self._data)

    def take(self, size):
        part, self._data = self._data[:size], self._data[size:]
        return part.ljust(size, b"\0")

    def rest(self):
        return self.take(len(self._data))

    def number(self, size=1):
        return int.from_bytes(self.take(size))

    def pick(self, choices):
        return choices[self.number() % len(choices)]

    def spoil(self, original):
        """`original` with a stretch flipped, overwritten, inserted, removed or repeated, or cut."""
        kind, at, size = self.number() % 8, self.number(3) % (len(original) + 1), self.number()
        before, old, after = original[:at], original[at : at + size], original[at + size :]
        if kind == 0:
            return before + bytes(a ^ self.number() for a in old) + after
        if kind == 1:
            return before + self.take(len(old)) + after
        if kind == 2:
            return before + self.take(1) * len(old) + after
        if kind == 3:
            source = self.number(3) % (len(original) - len(old) + 1)
            return before + original[source : source + len(old)] + after
        if kind == 4:
            return before + self.take(size) + old + after
        return (before + after, before + old + old + after, before)[kind - 5]
