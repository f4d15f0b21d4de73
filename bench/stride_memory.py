"""The memory that an aggregator takes at each stride, on real reports, with and without a limit."""

import re
import secrets
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from poplar.crypto.scheme import NONCE_SIZE, random_rows
from poplar.engine.batch import LocalBatch
from poplar.engine.resources import scratch_folder
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold

STRINGS, HOLDERS = 128, 256
LIMIT = 64_000_000
# After this many bits the strings have parted, and each level looks like the one before.
_PARTED = 8
_CONTEXT = b"poplar bench"


def peak(stride: int, memory: int | None) -> int:
    """How far one aggregator makes a new process grow, in bytes."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_grow, stride, memory).result()


def _resident() -> int:
    """The most that this process has held. `getrusage` would start from its parent's figure."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _grow(stride: int, memory: int | None) -> int:
    threshold = Threshold.parse(HOLDERS)
    query = new_query(threshold=threshold, encoding="hex", raw_bits=32, stride=stride)
    scheme, key = query.scheme, secrets.token_bytes(32)
    indices, _ = query.measure([f"{2 * n:02x}abcdef" for n in range(STRINGS)])
    before = _resident()
    with ExitStack() as stack:
        leader, helper = batches = [
            LocalBatch(scheme, agg_id, key, _CONTEXT, memory=memory, directory=scratch_folder())
            for agg_id in range(2)
        ]
        for _ in range(HOLDERS):
            nonces = random_rows(STRINGS, NONCE_SIZE)
            public, *inputs = scheme.shard(_CONTEXT, indices, nonces, None)
            for batch, shares in zip(batches, inputs, strict=True):
                batch.add(nonces, public, shares)
        for batch in batches:
            stack.enter_context(closing(batch)).seal()
        search = query.search(STRINGS * HOLDERS, key)
        param = next(search).param
        while param.level < _PARTED + 2 * stride:
            first = [batch.sketch(param, bytes(32)) for batch in batches]
            failed = helper.verify(first[0], leader.check(first[1]))
            codec = scheme.codec(param)
            counts = codec.decode(codec.add(leader.finish(failed), helper.finish(failed)))
            assert np.sum(counts) == STRINGS * HOLDERS
            param = search.send(counts).param
        return (_resident() - before) // len(batches)
