"""Tiny tasks, and their reports, each of which is made once and used in many runs."""

import random
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from functools import cache

import numpy as np

from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke
from poplar.task.task import AggregatorConfig, CollectorConfig, Task, commit
from tests.simulation.world import running

POOL = 128  # reports of each task
_VERIFY_KEY = bytes(range(32))
_HELPER_TOKEN, _COLLECTOR_TOKEN = "h" * 32, "c" * 32
_VALUES = ("40", "40", "40", "40", "40", "c0", "c0", "80", "00")


def _tree(threshold, bits, **settings):
    return {"threshold": Threshold.parse(threshold), "raw_bits": bits, **settings}


# The query, the minimum batch size, the share that may be rejected, and the reports in a round.
SETTINGS = {
    "count": (_tree(2, 3), 4, Fraction(1, 4), 6),
    "share": (_tree("30%", 2), 3, Fraction(1, 3), 6),
    "unanimous": (_tree("100%", 2), 2, Fraction(1, 2), 4),
    "stride": (_tree(2, 8, stride=4), 4, Fraction(1, 5), 6),
    "histogram": ({"candidates": ("40", "80", "ff"), "max_bytes": 1}, 3, Fraction(1, 2), 5),
    # Only 8 to 16 reports make a batch: more would need too much noise.
    "noisy": (_tree(8, 2, privacy=Privacy(40, 1e-6, "laplace")), 4, Fraction(1), 11),
}


class Kind(StrEnum):
    HONEST = "honest"
    INVALID = "invalid"  # It fails on the first level.
    INVALID_LEAF = "invalid leaf"  # It fails on the last level, if the search gets there.
    OLD_HELPER_KEY = "old key of the helper"
    OLD_LEADER_KEY = "old key of the leader"


@dataclass(frozen=True, eq=False)
class Report:
    """`secrets` are samples of its shares, plain and sealed, to look for in files."""

    id: bytes
    value: str
    kind: Kind
    time: int
    data: bytes
    secrets: tuple[bytes, ...]

    @property
    def helper_key(self):
        """The start of the helper's share."""
        return self.secrets[2]


@cache
def task_of(name):
    settings, min_batch, max_rejected, _ = SETTINGS[name]
    query = make_query(encoding="hex", **settings)
    urls = "http://127.0.0.1:1", "http://127.0.0.1:2"
    return Task(*urls, query, commit(_VERIFY_KEY, query), min_batch, max_rejected)


def configs_of(task):
    """The leader's, the helper's and the collector's."""
    return (
        AggregatorConfig(task, 0, _VERIFY_KEY, _HELPER_TOKEN, _COLLECTOR_TOKEN),
        AggregatorConfig(task, 1, _VERIFY_KEY, _HELPER_TOKEN),
        CollectorConfig(task, _COLLECTOR_TOKEN),
    )


@cache
def report_of(name, number, kind, stamp, keys):
    """A report of this task's pool, sealed to the servers' `keys`."""
    task = task_of(name)
    entropy = running().entropy = random.Random(f"{name} {number}")
    nonce, value = entropy.randbytes(dap.ID_SIZE), entropy.choice(_VALUES)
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
    return Report(nonce, value, kind, stamp * task.time_precision, data, (*map(bytes, secrets),))
