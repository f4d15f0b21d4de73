"""A quick measurement of the level kernel on this machine, for estimates."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import NONCE_SIZE, Kind, Scheme, random_rows
from poplar.engine.batch import LocalBatch
from poplar.queries import prefixes

_CONTEXT = b"poplar timing"
_LEVELS = 5


@dataclass(frozen=True)
class Speed:
    """One aggregator's seconds on one core: for a report on a level, and for each candidate."""

    report: float
    evaluation: float

    def seconds(self, width: int) -> float:
        """For one report, on a level with that many candidates."""
        return self.report + width * self.evaluation

    @classmethod
    def fit(cls, narrow: tuple[int, float], wide: tuple[int, float]) -> "Speed":
        """The line through two measurements, each a width and the seconds per report."""
        slope = (wide[1] - narrow[1]) / (wide[0] - narrow[0])
        # On a busy machine the two can come out in the wrong order.
        slope = slope if slope > 0 else wide[1] / wide[0]
        return cls(max(0.0, narrow[1] - slope * narrow[0]), slope)


@cache
def tree_speeds(stride: int) -> tuple[Speed, Speed]:
    """The speeds on an inner level and on the last, each `stride` below the one before."""

    def seconds(parents: int, reports: int) -> tuple[tuple[int, float], tuple[int, float]]:
        kept, length, params = prefixes.extend(prefixes.root(), 0, 8)[:parents], 8, []
        for _ in range(_LEVELS):
            candidates = prefixes.extend(kept, length, length + stride)
            kept, length = candidates[:: 1 << stride], length + stride
            params.append(AggParam(length - 1, candidates))
        # The first level also walks down from the root.
        _, *inner, last = _time(Scheme(Kind.POPLAR1, length), reports, params)
        return (parents << stride, min(inner)), (parents << stride, last)

    narrow, wide = seconds(1, max(256, 8192 >> stride)), seconds(max(2, 128 >> stride), 256)
    return Speed.fit(narrow[0], wide[0]), Speed.fit(narrow[1], wide[1])


@cache
def histogram_speed(bits: int) -> Speed:
    """The speed of a histogram's one level, with candidates that share no long prefix."""

    def seconds(width: int) -> tuple[int, float]:
        candidates = np.unique(random_rows(width, bits // 8), axis=0)
        scheme, param = Scheme(Kind.HISTOGRAM, bits), AggParam(bits - 1, candidates)
        return len(candidates), _time(scheme, 256, [param])[0]

    return Speed.fit(seconds(1), seconds(32))


@cache
def opening_speed() -> float:
    """The seconds for one byte of one report's payload, at one opened leaf."""
    scheme, reports = Scheme(Kind.PAYLOAD, 8, 1 << 14), 64
    with _batches(scheme, reports) as (leader, _):
        start = time.process_time()
        leader.open([bytes([leaf]) for leaf in range(4)])
        return (time.process_time() - start) / (4 * reports * scheme.payload_size)


def _time(scheme: Scheme, reports: int, params: list[AggParam]) -> list[float]:
    """Processor seconds per report at one aggregator, for each of these levels in turn."""
    seconds = []
    with _batches(scheme, reports) as (leader, helper):
        for param in params:
            start = time.process_time()
            first = leader.sketch(param), helper.sketch(param)
            second = leader.check(first[1]), helper.check(first[0])
            leader.finish(leader.judge(second[1]))
            helper.finish(helper.judge(second[0]))
            seconds.append((time.process_time() - start) / 2 / reports)
    return seconds


@contextmanager
def _batches(scheme: Scheme, reports: int) -> Iterator[list[LocalBatch]]:
    """Both sides of a batch. All reports are for zeros: the kernel's time does not depend on it."""
    verify_key, nonces = secrets.token_bytes(32), random_rows(reports, NONCE_SIZE)
    indices = np.zeros((reports, scheme.index_size), np.uint8)
    payloads = np.zeros((reports, scheme.payload_size), np.uint8) if scheme.payload_size else None
    public, *inputs = scheme.shard(_CONTEXT, indices, nonces, payloads)
    with ExitStack() as stack:
        batches = []
        for agg_id, shares in enumerate(inputs):
            batch = stack.enter_context(closing(LocalBatch(scheme, agg_id, verify_key, _CONTEXT)))
            batch.add(nonces, public, shares)
            batch.seal()
            batches.append(batch)
        yield batches
