"""A one-machine job: its strings, the query sized for them, and whether the machine can hold it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import Any

from poplar._extras import require
from poplar.crypto.kernel import UNIT, capacity_for, scratch_size
from poplar.engine import resources
from poplar.engine.sweep import BLOCK_REPORTS
from poplar.errors import ResourceError
from poplar.local.tally import Counted, count_votes, many, size
from poplar.privacy.calibration import Privacy
from poplar.queries import fields, weights
from poplar.queries.cost import Forecast
from poplar.queries.kinds import possible_kinds
from poplar.queries.query import Query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank, Tally, string_of

# What an aggregator holds besides each report's state. For each candidate: the copies of a level's
# prefixes and counts, and each thread's kernel scratch. And blocks of reports on their way to disk.
_CANDIDATE_BYTES = 256
_BUFFER_BYTES = 160 << 20
# The least that a report's state grows by for each prefix that is followed: a seed.
_NODE_BYTES = 16


@dataclass(frozen=True)
class Job:
    """`notes` tell the user of choices that were made for them."""

    query: Query
    tally: Tally = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def reports(self) -> int:
        return self.tally.total()


def prepare(
    values: Iterable[object] | Counted,
    *,
    threshold: object = None,
    candidates: Iterable[str] | None = None,
    encoding: str = "text",
    max_bytes: int | None = None,
    long_strings: str | None = None,
    privacy: Privacy | None = None,
    stride: int | None = None,
    raw_bits: int | None = None,
    by: Sequence[str] | None = None,
    weight: str | None = None,
    max_weight: int | None = None,
    prefixes: bool = False,
    compatible: bool = False,
) -> Job:
    """Read the values once, and size the query for them.

    The settings are checked first. A bad value raises `BadValue` before the next one is read.
    `compatible` leaves out the settings that release 0.1 lacks.
    """
    if privacy:
        require("dp", "differential privacy")
    roomy_fields = () if by is None else fields.parse(by, fields.MAX_FIELD_BYTES)
    settings: dict[str, Any] = {
        "threshold": None if threshold is None else Threshold.parse(threshold),
        "candidates": None if candidates is None else tuple(many(candidates, "candidates")),
        "encoding": encoding,
        "privacy": privacy,
        "raw_bits": raw_bits,
        "by": tuple(map(str, roomy_fields)) or None,
        "weight": weight,
        "max_weight": max_weight,
        "prefixes": prefixes,
        "blanks": None if max_weight is None else "count",
        **({} if stride is None else {"stride": stride}),
    }
    kinds = possible_kinds(long_strings=long_strings, **settings)

    def build(kind: type[Query], most: int, reports: int = 0, **usual: Any) -> Query:
        if compatible:
            return kind(max_bytes=most, **settings)
        return kind.new(reports=reports, max_bytes=most, **usual | settings)

    roomiest = max(kinds, key=lambda kind: kind.most_bytes)
    query = build(roomiest, roomiest.most_bytes if max_bytes is None else max_bytes, stride=1)
    rows = values.rows if isinstance(values, Counted) else zip(many(values, "strings"), repeat(1))
    tally, clipped = count_votes(query, rows)
    notes = [weights.clipped_note(clipped, max_weight)] if clipped else []
    if by:
        settings["by"], tally = fields.tighten(by, tally)
    if max_bytes is None:
        strings = (string_of(vote) for vote in tally if not isinstance(vote, Blank))
        max_bytes = max(
            map(query.encoder.size, query.candidates or strings), default=query.encoder.LEAST_SIZE
        )
    reports = tally.total()
    sized = [build(kind, max_bytes, reports) for kind in kinds if max_bytes <= kind.most_bytes]
    query = min(sized, key=lambda option: option.rough_cost(tally)) if sized[1:] else sized[0]
    if type(query) is not kinds[0]:
        cheaper = f"which is cheaper for strings of up to {max_bytes:,} bytes"
        notes.append(f"using the {query.long_strings} scheme, {cheaper}")
    return Job(query, +tally, tuple(notes))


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
            f"this job needs at least {size(held)} of memory for {reports:,} reports, and "
            f"{size(free)} is free: use fewer strings"
        )
    if held > free:
        spare = (free // 2 - buffers - passing) * 9 // 10
        remedy = f"{job.query.narrowing_hint} or use fewer strings"
        if spare >= max(least, 10**6):
            remedy = f"keep node state on disk with --memory {spare // 10**6}MB, {remedy}"
        raise ResourceError(
            f"this job needs {size(held)} of memory for {reports:,} reports and up to {width:,} "
            f"candidates, and {size(free)} is free: {remedy}"
        )
    if held + stored > free and resources.in_memory(folder):
        raise ResourceError(
            f"this job needs {size(held + stored)} of memory, as the temporary folder {folder} is "
            f"in memory, and {size(free)} is free: set TMPDIR to a folder on disk"
        )
    if stored > free_disk:
        hint = job.query.shrinking_hint
        raise ResourceError(
            f"this job needs {size(stored)} of disk in {folder}, and {size(free_disk)} is free: "
            f"set TMPDIR to a folder with more room, or use fewer or shorter strings"
            + (f", or {hint}" if hint else "")
        )
