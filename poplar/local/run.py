"""The whole protocol on one machine, for trying and sizing. It gives no privacy.

The two aggregators are the servers' own roles. Each has a thread, and only messages pass between.
"""

import os
import secrets
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import accumulate, islice
from typing import Any, TypeAlias, TypeVar

from poplar.crypto.scheme import random_rows
from poplar.engine import resources
from poplar.engine.batch import MAX_THREADS, LocalBatch
from poplar.errors import InputError, ResourceError
from poplar.local.job import Job, forecast_within_room, prepare
from poplar.privacy.calibration import Privacy
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.terms import Terms
from poplar.queries.cost import Forecast
from poplar.queries.encodings import Rows
from poplar.queries.query import Query
from poplar.queries.result import Result
from poplar.queries.settings import check_range
from poplar.queries.steps import Outcome
from poplar.queries.votes import Vote

__all__ = ["Job", "heavy_hitters", "histogram", "prepare", "run"]

T = TypeVar("T")
Progress: TypeAlias = Callable[[str, float], None]

_CONTEXT = b"poplar one machine"
# The most report bytes sharded in one call, which cannot be interrupted.
_CHUNK_BYTES = 8 << 20
_TICK_SECONDS = 0.1


def heavy_hitters(
    strings: Iterable[str] | Iterable[Sequence[object]],
    threshold: int | float | str,
    *,
    encoding: str = "text",
    max_bytes: int | None = None,
    long_strings: str | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    noise: str | None = None,
    stride: int | None = None,
    by: Sequence[str] | None = None,
    max_weight: int | None = None,
    prefixes: bool = False,
    threads: int = 1,
    memory: int | None = None,
) -> Result:
    """Find the strings that at least `threshold` clients hold, one string being one client.

    This plays the clients and both aggregators in this process, so it gives no privacy.

    Args:
        threshold: A count (`50`), a percentage (`"0.1%"`) or a fraction (`0.001`).
            With Gaussian noise, `"auto"` is the lowest that the noise allows.
        encoding: `"text"`, `"hex"`, `"domain"`, `"url"`, `"ip"` or `"geo"`.
        max_bytes: The size of a string, by default the longest one's. A longer one is an error.
        long_strings: `"hash"`, `"payload"` or `"coded"`. By default, `"payload"` if cheaper.
        epsilon: With `delta`, turns on differential privacy.
        noise: `"gaussian"`, the default, or `"laplace"`.
        stride: Count every so many levels, and the last. By default 1, or with Gaussian noise
            one that suits the batch.
        by: Fields to break each heavy string down by: `"NAME"`, `"NAME:BYTES"` or `"NAME=0,100"`.
            Each of `strings` is then a tuple of the string and the fields' values.
        max_weight: Rank by the sum of a weight of up to this much, which ends each tuple.
        prefixes: Also report heavy prefixes of `"url"`, `"ip"` or `"geo"`.
        threads: Threads for each aggregator.
        memory: Bytes of node state for each aggregator, past which it goes to disk.
    """
    job = prepare(
        strings,
        threshold=threshold,
        encoding=encoding,
        max_bytes=max_bytes,
        long_strings=long_strings,
        privacy=_privacy(epsilon, delta, noise),
        max_weight=max_weight,
        stride=stride,
        by=by,
        prefixes=prefixes,
    )
    return run(job, threads=threads, memory=memory)


def histogram(
    strings: Iterable[str] | Iterable[Sequence[object]],
    candidates: Iterable[str],
    *,
    encoding: str = "text",
    max_bytes: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    noise: str | None = None,
    max_weight: int | None = None,
    threads: int = 1,
    memory: int | None = None,
) -> Result:
    """Count the clients that hold each candidate. Any other string adds nothing.

    This plays the clients and both aggregators in this process, so it gives no privacy. The options
    are those of `heavy_hitters`, but `max_bytes` bounds the candidates only.
    """
    job = prepare(
        strings,
        candidates=candidates,
        encoding=encoding,
        max_bytes=max_bytes,
        privacy=_privacy(epsilon, delta, noise),
        max_weight=max_weight,
    )
    return run(job, threads=threads, memory=memory)


def _privacy(epsilon: float | None, delta: float | None, noise: str | None) -> Privacy | None:
    if epsilon is None and delta is None and noise is None:
        return None
    if epsilon is None or delta is None:
        raise InputError("differential privacy needs both epsilon and delta")
    return Privacy(epsilon, delta) if noise is None else Privacy(epsilon, delta, noise)


def run(
    job: Job,
    *,
    threads: int = 1,
    memory: int | None = None,
    progress: Progress | None = None,
    protocol: int = 2,
) -> Result:
    """Shard the job's strings and aggregate them.

    `progress` is called on this thread, with the stage, "shard" or "aggregate", and the fraction of
    its work that is done. An exception from it, or Ctrl-C, stops the run. `protocol` is for the
    benchmarks, which compare the two.
    """
    check_range("threads", threads, 1, MAX_THREADS)
    if memory is not None and (type(memory) is not int or memory < 0):
        raise InputError(f"memory must be a number of bytes, not {memory!r}")
    query, folder = job.query, resources.scratch_folder()
    query.check_batch(job.reports)
    forecast = forecast_within_room(job, threads, memory, folder)
    report = progress or (lambda stage, fraction: None)
    verify_key = secrets.token_bytes(32)
    with ExitStack() as stack:
        batches = []
        for agg_id in range(2):
            batch = LocalBatch(
                query.scheme,
                agg_id,
                verify_key,
                _CONTEXT,
                threads=threads,
                memory=memory,
                directory=folder,
            )
            stack.callback(batch.close)
            batches.append(batch)
        try:
            start = time.perf_counter()
            _shard(job, batches, min(2 * threads, os.cpu_count() or 1), report)
            sharded = time.perf_counter()
            outcome = _aggregate(job, Terms(protocol), verify_key, batches, forecast, report)
        except MemoryError:
            raise ResourceError("the machine ran out of memory: set a lower --memory") from None
        seconds = {"shard": sharded - start, "aggregate": time.perf_counter() - sharded}
    return Result.of(query, outcome, seconds)


def _shard(job: Job, batches: list[LocalBatch], workers: int, progress: Progress) -> None:
    """Make the reports on `workers` threads, while each aggregator stores them in one order."""
    scheme, values, reports = job.query.scheme, job.tally.elements(), job.reports
    rows = max(1, _CHUNK_BYTES // scheme.public_share_size)
    rows = min(batches[0].chunk, 1 << rows.bit_length() - 1)

    def store(agg_id: int, made: Future[tuple[Rows, ...]]) -> None:
        nonces, public, *inputs = made.result()
        batches[agg_id].add(nonces, public, inputs[agg_id])

    with ExitStack() as stack:
        clients, lanes = _pool(stack, workers), [_pool(stack, 1) for _ in batches]
        pending: deque[Future[None]] = deque()
        done = 0
        while chunk := list(islice(values, rows)):
            made = clients.submit(_make_reports, job.query, chunk)
            pending += (lane.submit(store, agg_id, made) for agg_id, lane in enumerate(lanes))
            while len(pending) > 2 * (workers + 1):
                _await(pending.popleft())
                done += rows
            progress("shard", done / 2 / reports)
        pending += (lane.submit(batch.seal) for lane, batch in zip(lanes, batches, strict=True))
        for future in pending:
            _await(future)
    progress("shard", 1.0)


def _make_reports(query: Query, values: list[Vote]) -> tuple[Rows, ...]:
    indices, payloads = query.measure(values)
    nonces = random_rows(len(values), 16)
    return nonces, *query.scheme.shard(_CONTEXT, indices, nonces, payloads)


def _aggregate(
    job: Job,
    terms: Terms,
    verify_key: bytes,
    batches: list[LocalBatch],
    forecast: Forecast,
    progress: Progress,
) -> Outcome:
    levels, costs = forecast.levels, forecast.costs(job.query.scheme)
    before, shown = [0, *accumulate(costs)], 0.0

    def tick() -> None:
        nonlocal shown
        counted = leader.progress == 1 and forecast.payloads
        at = len(levels) if counted else min(bisect_left(levels, leader.level), len(levels) - 1)
        # Between two passes the fraction is still the last one's, which is 1.
        shown = max(shown, (before[at] + costs[at] * (batches[0].fraction % 1)) / before[-1])
        progress("aggregate", shown)

    def lead() -> Outcome:
        while (request := leader.request()) is not None:
            response = helper_thread.submit(helper.respond, request)
            leader.work()
            leader.receive(response.result())
        assert leader.outcome is not None
        return leader.outcome

    # Unwound from the bottom: stop the work, wait for the threads, and only then free the state.
    with ExitStack() as stack:
        leader = Leader(job.query, verify_key, job.reports, lambda: batches[0], terms=terms)
        stack.callback(leader.close)
        helper = Helper(job.query, verify_key, job.reports, lambda: batches[1], terms=terms)
        stack.callback(helper.close)
        helper_thread, leader_thread = _pool(stack, 1), _pool(stack, 1)
        stack.callback(helper.cancel)
        stack.callback(leader.cancel)
        progress("aggregate", 0.0)
        outcome = _await(leader_thread.submit(lead), tick)
    progress("aggregate", 1.0)
    return outcome


def _pool(stack: ExitStack, workers: int) -> ThreadPoolExecutor:
    pool = ThreadPoolExecutor(workers, thread_name_prefix="poplar")
    stack.callback(pool.shutdown, cancel_futures=True)
    return pool


def _await(future: Future[T], tick: Callable[[], Any] = lambda: None) -> T:
    """Wait in short spells, as a signal that lands on another thread does not end a wait."""
    while not wait([future], _TICK_SECONDS).done:
        tick()
    return future.result()
