"""Both aggregators' batches in step, and what the model says that they must send."""

from contextlib import closing, contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import random_rows
from poplar.engine.batch import LocalBatch
from tests.crypto.support import CTX, KEY
from tests.model.field import add, decode, encode
from tests.model.vdaf import Vdaf
from tests.model.xof import xor


class Level(NamedTuple):
    """Each aggregator's three messages at one level, and which reports are live after it."""

    first: list[bytes]
    second: list[bytes]
    shares: list[bytes]
    live: list[bool]

    def counts(self, p):
        return add(p, *(decode(p, share) for share in self.shares))


def matrix(strings):
    return np.array([np.frombuffer(string, np.uint8) for string in strings])


def shard(scheme, strings, ctx=CTX):
    """Honest reports from the C core, laid out as `cheats.rows` does."""
    nonces = random_rows(len(strings), 16)
    payloads = random_rows(len(strings), scheme.payload_size) if scheme.payload_size else None
    return nonces, *scheme.shard(ctx, matrix(strings), nonces, payloads)


@contextmanager
def pair(scheme, rows, ctx=CTX, piece=None, **options):
    """The two batches, given the reports `piece` at a time."""
    nonces, public, *inputs = rows
    with (
        closing(LocalBatch(scheme, 0, KEY, ctx, **options)) as leader,
        closing(LocalBatch(scheme, 1, KEY, ctx, **options)) as helper,
    ):
        for start in range(0, len(nonces), piece or len(nonces)):
            part = slice(start, start + (piece or len(nonces)))
            leader.add(nonces[part], public[part], inputs[0][part])
            helper.add(nonces[part], public[part], inputs[1][part])
        yield leader, helper


def run_level(batches, level, prefixes, seed=None):
    leader, helper = batches
    param = AggParam(level, prefixes)
    first = [bytes(leader.sketch(param, seed)), bytes(helper.sketch(param, seed))]
    second = [bytes(leader.check(first[1])), bytes(helper.check(first[0]))]
    shares = [
        bytes(leader.finish(leader.judge(second[1]))),
        bytes(helper.finish(helper.judge(second[0]))),
    ]
    assert leader.live.tolist() == helper.live.tolist()
    return Level(first, second, shares, leader.live.tolist())


def model_levels(scheme, reports, plan, ctx=CTX, excluded=(), seed=None):
    """What `run_level` must return for each (level, prefixes) of the plan."""
    vdaf, levels = Vdaf.of(scheme), []
    live = [i for i in range(len(reports)) if i not in excluded]
    for level, prefixes in plan:
        p, zeros = vdaf.field(level), [0] * len(prefixes)
        runs = {i: vdaf.verify(KEY, ctx, level, prefixes, reports[i], seed) for i in live}
        live = [i for i in live if runs[i].valid]
        levels.append(
            Level(
                [b"".join(run.first[party] for run in runs.values()) for party in (0, 1)],
                [b"".join(run.second[party] for run in runs.values()) for party in (0, 1)],
                [encode(p, add(p, zeros, *(runs[i].out[b] for i in live))) for b in (0, 1)],
                [i in live for i in range(len(reports))],
            )
        )
    return levels


def model_payloads(scheme, reports, party, leaves, ctx=CTX):
    vdaf, zeros = Vdaf.of(scheme), bytes(scheme.payload_size)
    return b"".join(
        reduce(xor, (vdaf.open(ctx, party, leaf, report) for report in reports), zeros)
        for leaf in leaves
    )
