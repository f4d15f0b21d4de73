"""Tiny tasks, and their reports, each of which is made once and used in many runs."""

import random
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np

from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank
from poplar.task import dap, hpke
from poplar.task.task import AggregatorConfig, CollectorConfig, Task, commit
from poplar.task.windows import DAY, Windows
from tests.simulation.world import running

EVERY = 30  # seconds in a window. Longer ones would only add idle timers.
_VERIFY_KEY = bytes(range(32))
_HELPER_TOKEN, _COLLECTOR_TOKEN = "h" * 32, "c" * 32
_HEX = ("40", "40", "40", "40", "40", "c0", "c0", "80", "00")
_TEXT = ("a", "a", "a", "a", "a", "", "", "b", "ab")
_WITH_BLANKS = (*_TEXT, *Blank)


@dataclass(frozen=True)
class Setting:
    """A task. Its clients hold `values`, and send about `reports` of them for each batch."""

    query: dict
    min_batch: int
    max_rejected: Fraction
    reports: int
    values: tuple = _HEX
    schedule: dict = field(default_factory=dict)


def _tree(threshold, bits, **settings):
    return {"threshold": Threshold.parse(threshold), "encoding": "hex", "raw_bits": bits} | settings


def _text(threshold, **settings):
    skipping = {"max_bytes": 3, "stride": 8, "padding": "skip"}
    return {"threshold": Threshold.parse(threshold)} | skipping | settings


def _windows(grace):
    return {"windows": Windows(EVERY, grace), "time_precision": EVERY, "keep": DAY}


_HISTOGRAM = {"candidates": ("40", "80", "ff"), "encoding": "hex", "max_bytes": 1}
_GENTLE = _text(
    "auto", max_bytes=2, stride=4, pruning="gentle", privacy=Privacy(25, 1e-6), blanks="count"
)
# Only 8 to 16 reports make a batch: more would need too much noise.
_NOISY = _tree(8, 2, privacy=Privacy(40, 1e-6, "laplace"))
# One window may have 8 to 24, two or three together just 8, and more make no batch.
_NARROW = _tree(8, 2, privacy=Privacy(60, 1e-6, "laplace"))

SETTINGS = {
    "count": Setting(_tree(2, 3), 4, Fraction(1, 4), 6),
    "share": Setting(_tree("30%", 2), 3, Fraction(1, 3), 6),
    "unanimous": Setting(_tree("100%", 2), 2, Fraction(1, 2), 4),
    "stride": Setting(_tree(2, 8, stride=4), 4, Fraction(1, 5), 6),
    "histogram": Setting(_HISTOGRAM, 3, Fraction(1, 2), 5),
    "noisy": Setting(_NOISY, 4, Fraction(1), 11),
    "padding": Setting(_text(2), 3, Fraction(1, 3), 6, _TEXT, {"keep": DAY}),
    "blanks": Setting(_text("40%", blanks="count"), 3, Fraction(1, 3), 6, _WITH_BLANKS),
    "windows": Setting(_tree("30%", 2), 3, Fraction(1, 3), 5, _HEX, _windows(5)),
    "windows, padding": Setting(_text(2), 3, Fraction(1, 4), 4, _TEXT, _windows(0)),
    "windows, gentle": Setting(_GENTLE, 4, Fraction(1), 8, _WITH_BLANKS, _windows(10)),
    "windows, narrow": Setting(_NARROW, 4, Fraction(1), 8, _HEX, _windows(5)),
}


class Kind(StrEnum):
    HONEST = "honest"
    INVALID = "invalid"  # It fails on the first level.
    INVALID_LEAF = "invalid leaf"  # It fails on the last level, if the search gets there.
    OLD_HELPER_KEY = "old key of the helper"
    OLD_LEADER_KEY = "old key of the leader"


@dataclass(frozen=True, eq=False)
class Report:
    """`secrets` are samples of its shares, plain and sealed, to look for in files.

    In a task with windows, `stamp` is the number of its window.
    """

    id: bytes
    value: str | Blank
    kind: Kind
    stamp: int
    data: bytes
    secrets: tuple[bytes, ...]

    @property
    def helper_key(self):
        """The start of the helper's share."""
        return self.secrets[2]


@cache
def task_of(name, **changes):
    setting = SETTINGS[name]
    query = make_query(**setting.query)
    urls = "http://127.0.0.1:1", "http://127.0.0.1:2"
    limits = setting.min_batch, setting.max_rejected
    return Task(*urls, query, commit(_VERIFY_KEY, query), *limits, **setting.schedule | changes)


def configs_of(task):
    """The leader's, the helper's and the collector's."""
    return (
        AggregatorConfig(task, 0, _VERIFY_KEY, _HELPER_TOKEN, _COLLECTOR_TOKEN),
        AggregatorConfig(task, 1, _VERIFY_KEY, _HELPER_TOKEN),
        CollectorConfig(task, _COLLECTOR_TOKEN),
    )


@lru_cache(20_000)
def report_of(task, values, number, kind, stamp, keys):
    """The task's report of this number, sealed to the servers' `keys`."""
    entropy = running().entropy = random.Random(f"{task.name} {number}")
    nonce, value = entropy.randbytes(dap.ID_SIZE), entropy.choice(values)
    indices, _ = task.query.measure([value])
    rows = task.scheme.shard(task.ctx, indices, np.frombuffer(nonce, np.uint8)[None])
    public, *inputs = (bytearray(row.tobytes()) for row in rows)
    keys = list(keys)
    if kind is Kind.INVALID:
        inputs[1][0] ^= 0x10  # in its key
    elif kind is Kind.INVALID_LEAF:
        inputs[1][-32] ^= 1  # in its last correlated value
    elif kind is not Kind.HONEST:
        keys[kind is Kind.OLD_HELPER_KEY] = hpke.KeyPair(entropy.randbytes(32)).config
    metadata = dap.Metadata(nonce, stamp)
    aad = dap.encode_aad(task.id, task.configuration, metadata, public)
    sealed = [hpke.seal(keys[i], i, aad, dap.encode_plaintext(bytes(inputs[i]))) for i in (0, 1)]
    secrets = [part[at:][:16] for part in (*inputs, sealed[1].payload) for at in (0, -16)]
    data = dap.Report(metadata, bytes(public), *sealed).encode()
    return Report(nonce, value, kind, stamp, data, (*map(bytes, secrets),))
