"""Two ways to run a query: on plain indices, and through both roles on reports of our choosing."""

import os
from collections import Counter

import numpy as np

from poplar.crypto.scheme import random_rows
from poplar.engine.batch import LocalBatch
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.terms import Terms
from poplar.queries.kinds import make_query
from poplar.queries.result import Result
from poplar.queries.steps import Open
from poplar.queries.threshold import Threshold

CTX = b"test"


def over(threshold, **settings):
    """The heavy-hitters query for a threshold."""
    return make_query(threshold=Threshold.parse(threshold), **settings)


def heavy(strings, threshold):
    return {value: count for value, count in Counter(strings).items() if count >= threshold}


def search_plainly(query, indices, payloads=None, *, key=bytes(32), noise=lambda counts: counts):
    """Answer the query's search from the indices themselves: its hits, and the steps it took."""
    rows = [row.tobytes() for row in indices]
    search, steps, answer = query.search(len(rows), key), [], None
    while True:
        try:
            step = search.send(answer)
        except StopIteration as end:
            return end.value, steps
        steps.append(step)
        if isinstance(step, Open):
            answer = [
                np.bitwise_xor.reduce(payloads[[row == leaf for row in rows]]).tobytes()
                for leaf in step.leaves
            ]
            continue
        votes = np.packbits(np.unpackbits(indices, axis=1)[:, : step.param.level + 1], axis=1)
        text = f"S{votes.shape[1]}"
        counts = (step.param.array.view(text) == votes.view(text).T).sum(axis=1)
        answer = noise(counts).tolist()


def shard(query, indices, payloads=None):
    """(nonces, public shares, leader's input shares, helper's input shares)."""
    nonces = random_rows(len(indices), 16)
    return nonces, *query.scheme.shard(CTX, indices, nonces, payloads)


def collect(query, *groups, protocol=2):
    """The result of both roles on these groups of reports, each as `shard` gives them."""
    key, reports = os.urandom(32), sum(len(group[0]) for group in groups)

    def loader(agg_id):
        def load():
            batch = LocalBatch(query.scheme, agg_id, key, CTX)
            for nonces, public, *inputs in groups:
                batch.add(nonces, public, inputs[agg_id])
            return batch

        return load

    leader = Leader(query, key, reports, loader(0), terms=Terms(protocol))
    helper = Helper(query, key, reports, loader(1), terms=Terms(protocol))
    try:
        while (request := leader.request()) is not None:
            leader.work()
            leader.receive(helper.respond(request))
        assert helper.outcome == leader.outcome
        return Result.of(query, leader.outcome, {})
    finally:
        leader.close()
        helper.close()
