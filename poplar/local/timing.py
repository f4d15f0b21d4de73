"""A quick measurement of the level kernel on this machine, for estimates."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from poplar.crypto.aggparam import width
from poplar.crypto.scheme import NONCE_SIZE, Kind, Scheme, random_rows
from poplar.engine.batch import LocalBatch
from poplar.privacy import noise
from poplar.privacy.calibration import Privacy
from poplar.queries.cost import Trial
from poplar.queries.query import Query

_CONTEXT = b"poplar timing"
_SEED = bytes(32)  # Any challenge takes the same time.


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


def speeds(query: Query) -> tuple[Speed, Speed]:
    """The speeds on one of the query's inner levels, and on its last."""
    inner, last = [], []
    for trial in (query.trial(wide=False), query.trial(wide=True)):
        seconds, candidates = _time(trial), width(trial.params[-1])
        # The first level also walks down from the root.
        inner.append((candidates, min(seconds[1:-1] or seconds)))
        last.append((candidates, seconds[-1]))
    return Speed.fit(*inner), Speed.fit(*last)


@cache
def opening_speed() -> float:
    """The seconds for one byte of one report's payload, at one opened leaf."""
    scheme, reports = Scheme(Kind.PAYLOAD, 8, 1 << 14), 64
    with _batches(scheme, reports) as (leader, _):
        start = time.process_time()
        leader.open([bytes([leaf]) for leaf in range(4)])
        return (time.process_time() - start) / (4 * reports * scheme.payload_size)


@cache
def noise_speed(kind: str) -> float:
    """The seconds for one value of this kind of noise."""
    draw, values = noise.measurement(Privacy(1, 1e-9, kind).calibrate(64)), 512
    start = time.process_time()
    draw([0] * values)
    return (time.process_time() - start) / values


@cache
def _time(trial: Trial) -> list[float]:
    """Processor seconds per report at one aggregator, for each of the trial's levels."""
    seconds = []
    with _batches(trial.scheme, trial.reports) as (leader, helper):
        for param in trial.params:
            start = time.process_time()
            first = leader.sketch(param, _SEED), helper.sketch(param, _SEED)
            failed = helper.verify(first[0], leader.check(first[1]))
            leader.finish(failed)
            helper.finish(failed)
            seconds.append((time.process_time() - start) / 2 / trial.reports)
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
