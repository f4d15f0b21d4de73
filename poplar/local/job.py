"""A one-machine job: its strings, the query sized for them, and whether the machine can hold it."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import Any, TypeVar

from poplar._extras import require
from poplar.crypto.kernel import UNIT, capacity_for, scratch_size
from poplar.engine import resources
from poplar.engine.sweep import BLOCK_REPORTS
from poplar.errors import InputError, ResourceError
from poplar.privacy.calibration import Privacy
from poplar.queries.cost import Forecast
from poplar.queries.encodings import BadValue
from poplar.queries.kinds import possible_kinds
from poplar.queries.query import Query
from poplar.queries.threshold import Threshold

T = TypeVar("T")

# What an aggregator holds besides each report's state. For each candidate: the copies of a level's
# prefixes and counts, and each thread's kernel scratch. And blocks of reports on their way to disk.
_CANDIDATE_BYTES = 256
_BUFFER_BYTES = 160 << 20
# The least that a report's state grows by for each prefix that is followed: a seed.
_NODE_BYTES = 16
# A distinct string's cost in the tally beyond its text, and how often free memory is looked at.
_ENTRY_BYTES = 100
_TALLY_STEP_BYTES = 64 << 20


@dataclass(frozen=True)
class Job:
    """`notes` tell the user of choices that were made for them."""

    query: Query
    tally: Counter[str] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def reports(self) -> int:
        return self.tally.total()


@dataclass(frozen=True)
class Counted:
    """Strings, each with the number of clients that hold it."""

    rows: Iterable[tuple[str, int]]


def prepare(
    values: Iterable[str] | Counted,
    *,
    threshold: object = None,
    candidates: Iterable[str] | None = None,
    encoding: str = "text",
    max_bytes: int | None = None,
    long_strings: str | None = None,
    privacy: Privacy | None = None,
    stride: int | None = None,
    raw_bits: int | None = None,
    compatible: bool = False,
) -> Job:
    """Read the values once, and size the query for them.

    The settings are checked first. A bad value raises `BadValue` before the next one is read.
    `compatible` leaves out the settings that release 0.1 lacks.
    """
    if privacy:
        require("dp", "differential privacy")
    settings: dict[str, Any] = {
        "threshold": None if threshold is None else Threshold.parse(threshold),
        "candidates": None if candidates is None else tuple(_many(candidates, "candidates")),
        "encoding": encoding,
        "privacy": privacy,
        "raw_bits": raw_bits,
        **({} if stride is None else {"stride": stride}),
    }
    kinds = possible_kinds(long_strings=long_strings, **settings)

    def build(kind: type[Query], size: int, reports: int = 0) -> Query:
        if compatible:
            return kind(max_bytes=size, **settings)
        return kind.new(reports=reports, max_bytes=size, **settings)

    roomiest = max(kinds, key=lambda kind: kind.most_bytes)
    query = build(roomiest, roomiest.most_bytes if max_bytes is None else max_bytes)
    rows = values.rows if isinstance(values, Counted) else zip(_many(values, "strings"), repeat(1))
    tally = _tally(query, rows)
    if max_bytes is None:
        max_bytes = max(
            map(query.encoder.size, query.candidates or tally), default=query.encoder.LEAST_SIZE
        )
    reports = tally.total()
    sized = [build(kind, max_bytes, reports) for kind in kinds if max_bytes <= kind.most_bytes]
    query = min(sized, key=lambda option: option.rough_cost(tally)) if sized[1:] else sized[0]
    if type(query) is kinds[0]:
        return Job(query, tally)
    cheaper = f"which is cheaper for strings of up to {max_bytes:,} bytes"
    return Job(query, tally, (f"using the {query.long_strings} scheme, {cheaper}",))


def _many(values: Iterable[T], name: str) -> Iterable[T]:
    """Refuse what Python would iterate over, but not as the caller meant."""
    table = hasattr(values, "columns") and isinstance(values, Sized)
    if table or isinstance(values, str | bytes | os.PathLike) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or stream of strings, not {type(values).__name__}")
    if isinstance(values, Mapping) and name == "strings":
        raise InputError("strings takes one string for each client: try Counter.elements()")
    return values


def _tally(query: Query, rows: Iterable[tuple[str, int]]) -> Counter[str]:
    tally: Counter[str] = Counter()
    held, checked = 0, 0
    for position, (value, clients) in enumerate(rows, 1):
        if type(value) is not str or value not in tally:
            try:
                value = query.validate(value)
            except InputError as error:
                raise BadValue("string", position, str(error)) from None
            held += 0 if value in tally else _ENTRY_BYTES + len(value)
            if held - checked > _TALLY_STEP_BYTES:
                checked = held
                # A growing table is copied, so leave room for more than the next step.
                if (free := resources.free_memory()) < 2 * _TALLY_STEP_BYTES + 64 * len(tally):
                    raise ResourceError(
                        f"the first {position:,} strings take {_size(held)} of memory, and "
                        f"{_size(free)} is left: use fewer or shorter strings"
                    )
        tally[value] += clients
    return tally


def forecast_within_room(job: Job, threads: int, memory: int | None, folder: Path) -> Forecast:
    """The steps that the job will take, or a `ResourceError` if the machine cannot hold them."""
    # The forecast takes memory too, though far less than the reports take disk.
    _check_room(job, None, threads, memory, folder)
    room = resources.free_memory() + resources.free_disk(folder)
    forecast = job.query.forecast(job.tally, give_up_at=room // _NODE_BYTES // max(job.reports, 1))
    _check_room(job, forecast, threads, memory, folder)
    return forecast


def _check_room(
    job: Job, forecast: Forecast | None, threads: int, memory: int | None, folder: Path
) -> None:
    """Refuse a job that cannot fit with the levels of this forecast, or for None, with any."""
    scheme, reports = job.query.scheme, job.reports
    width = max(forecast.widths) if forecast else 1
    least = reports * scheme.state_size(0)
    state = reports * (forecast.state_size(scheme) if forecast else scheme.state_size(1))
    resident = state if memory is None else min(state, max(memory, least))
    buffers = max(_BUFFER_BYTES, (2 + threads) * UNIT * scheme.stored_size)
    buffers += width * (_CANDIDATE_BYTES + 4 * scheme.index_size) + threads * scratch_size(width)
    # Nodes on disk pass through two buffers for each thread, and lie in two files while they grow.
    passing = 2 * threads * min(reports, BLOCK_REPORTS) * (state - least) // max(reports, 1)
    held = 2 * (resident + buffers + (passing if resident < state else 0))
    stored = 2 * (capacity_for(reports) * scheme.stored_size + 2 * (state - resident))
    free, free_disk = resources.free_memory(), resources.free_disk(folder)
    if held > free and forecast is None:
        raise ResourceError(
            f"this job needs at least {_size(held)} of memory for {reports:,} reports, and "
            f"{_size(free)} is free: use fewer strings"
        )
    if held > free:
        spare = (free // 2 - buffers - passing) * 9 // 10
        remedy = f"{job.query.narrowing_hint} or use fewer strings"
        if spare >= max(least, 10**6):
            remedy = f"keep node state on disk with --memory {spare // 10**6}MB, {remedy}"
        raise ResourceError(
            f"this job needs {_size(held)} of memory for {reports:,} reports and up to {width:,} "
            f"candidates, and {_size(free)} is free: {remedy}"
        )
    if held + stored > free and resources.in_memory(folder):
        raise ResourceError(
            f"this job needs {_size(held + stored)} of memory, as the temporary folder {folder} is "
            f"in memory, and {_size(free)} is free: set TMPDIR to a folder on disk"
        )
    if stored > free_disk:
        hint = job.query.shrinking_hint
        raise ResourceError(
            f"this job needs {_size(stored)} of disk in {folder}, and {_size(free_disk)} is free: "
            f"set TMPDIR to a folder with more room, or use fewer or shorter strings"
            + (f", or {hint}" if hint else "")
        )


def _size(count: int) -> str:
    unit, scale = ("GB", 10**9) if count >= 10**9 else ("MB", 10**6)
    return f"{count / scale:,.1f} {unit}"
