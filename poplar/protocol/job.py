"""A one-machine job: its strings, the query sized for them, and whether the machine can hold it."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from poplar._extras import require
from poplar.errors import InputError, ResourceError
from poplar.protocol import census, payload, resources
from poplar.protocol.encodings import BadValue
from poplar.protocol.privacy import Privacy
from poplar.protocol.query import MAX_PLAIN_BYTES, Query
from poplar.protocol.threshold import Threshold

T = TypeVar("T")

# What an aggregator holds besides node state: copies of a level's messages, for each report and
# for each candidate, and its buffers.
_REPORT_BYTES = 512
_CANDIDATE_BYTES = 256
_BUFFER_BYTES = 64 << 20


@dataclass(frozen=True)
class Job:
    """`notes` tell the user of choices that were made for them."""

    query: Query
    tally: Counter[str] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def reports(self) -> int:
        return self.tally.total()


def prepare(
    values: Iterable[str],
    *,
    threshold: object = None,
    candidates: Iterable[str] | None = None,
    encoding: str = "text",
    max_bytes: int | None = None,
    long_strings: str | None = None,
    privacy: Privacy | None = None,
    stride: int = 1,
    raw_bits: int | None = None,
) -> Job:
    """Read the values once, and size the query for them.

    The settings are checked first. A bad value raises `BadValue` before the next one is read.
    """
    if privacy:
        require("dp", "differential privacy")
    may_choose = threshold is not None and not (long_strings or privacy or raw_bits)
    if max_bytes is None:
        unbounded = may_choose or long_strings == "payload" or candidates is not None
        limit = payload.MAX_BYTES if unbounded else MAX_PLAIN_BYTES
    else:
        limit = max_bytes
    too_long = type(limit) is int and limit > MAX_PLAIN_BYTES
    query = Query(
        threshold=None if threshold is None else Threshold.parse(threshold),
        candidates=None if candidates is None else tuple(_many(candidates, "candidates")),
        encoding=encoding,
        max_bytes=limit,
        long_strings="payload" if may_choose and too_long else long_strings,
        privacy=privacy,
        stride=stride,
        raw_bits=raw_bits,
    )
    tally = _tally(query, _many(values, "strings"))
    if max_bytes is None:
        max_bytes = max(map(query.codec.size, query.candidates or tally), default=0)
    notes = []
    cutoff = query.cutoff(tally.total())
    if may_choose and cutoff and census.payload_is_cheaper(max_bytes, cutoff, tally):
        long_strings = "payload"
        notes.append(
            f"using the payload scheme, which is cheaper for strings of up to {max_bytes:,} bytes"
        )
    return Job(replace(query, max_bytes=max_bytes, long_strings=long_strings), tally, tuple(notes))


def _many(values: Iterable[T], name: str) -> Iterable[T]:
    """Refuse what Python would iterate over, but not as the caller meant."""
    table = hasattr(values, "columns") and isinstance(values, Sized)
    if table or isinstance(values, str | bytes | os.PathLike) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or stream of strings, not {type(values).__name__}")
    if isinstance(values, Mapping) and name == "strings":
        raise InputError("strings takes one string for each client: try Counter.elements()")
    return values


def _tally(query: Query, values: Iterable[str]) -> Counter[str]:
    tally: Counter[str] = Counter()
    for position, value in enumerate(values, 1):
        if type(value) is not str or value not in tally:
            try:
                value = query.validate(value)
            except InputError as error:
                raise BadValue("string", position, str(error)) from None
        tally[value] += 1
    return tally


def check_room(job: Job, width: int, memory: int | None, folder: Path) -> None:
    """Refuse a job that cannot fit with `width` candidates on its widest level."""
    scheme, reports = job.query.scheme, job.reports
    state = reports * scheme.state_size(width)
    spills = memory is not None and state > memory
    rest = reports * _REPORT_BYTES + width * (_CANDIDATE_BYTES + 4 * scheme.index_size)
    rest += _BUFFER_BYTES
    held = 2 * (rest + min(state, memory if memory is not None else state))
    stored = 2 * (reports * scheme.stored_size + (state if spills else 0))
    free, free_disk = resources.free_memory(), resources.free_disk(folder)
    smaller = "use fewer candidates" if job.query.is_histogram else "raise the threshold"
    if held > free:
        spare = (free // 2 - rest) * 9 // 10
        remedy = f"{smaller} or use fewer strings"
        if spare >= 10**6:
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
        plain = job.query.long_strings is None and scheme.bits > payload.BITS
        raise ResourceError(
            f"this job needs {_size(stored)} of disk in {folder}, and {_size(free_disk)} is free: "
            f"set TMPDIR to a folder with more room, or use fewer or shorter strings"
            + (", or --long-strings payload" if plain and not job.query.privacy else "")
        )


def _size(count: int) -> str:
    unit, scale = ("GB", 10**9) if count >= 10**9 else ("MB", 10**6)
    return f"{count / scale:,.1f} {unit}"
