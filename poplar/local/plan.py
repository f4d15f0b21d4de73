"""What a collection will cost and how exact it will be, worked out before any report exists."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from poplar.errors import InputError
from poplar.local import advice
from poplar.local.costs import RECALL, Cost, cost, share_size
from poplar.queries.query import Query

_STRIDES = (1, 2, 4)
# Under the gentle search, this stride finds the rarest strings.
_WIDE_STRIDE = 8
_MOST_REPORTS = 10**12


@dataclass(frozen=True)
class Period:
    """The guarantee for a person who reports in every window of some time."""

    name: str
    windows: int
    epsilon: float
    delta: float


@dataclass(frozen=True)
class Plan:
    """The numbers behind `poplar plan`. With a weight, counts are of votes: see `max_weight`."""

    clients: int
    reports: int
    bits: int
    max_bytes: int
    mean_bytes: int | None  # The size that strings are taken to have, if that changes the cost.
    long_strings: str | None
    encoding: str
    by: tuple[str, ...]
    prefixes: bool
    weight: str | None
    max_weight: int | None  # The weight that one vote stands for.
    threshold: int | None
    recall: float  # The chance with which a string that has a cost's `holders` is found.
    report_size: int  # Before encryption.
    forwarded: int  # From the leader to the helper as reports arrive, before encryption.
    disk: int  # One aggregator's scratch files during a collection.
    stored: int  # One aggregator's shares, which a server also keeps until they are collected.
    cost: Cost  # At the query's own stride.
    strides: tuple[Cost, ...]  # The same at several strides, for comparison.
    schemes: tuple[advice.Option, ...]
    periods: tuple[Period, ...]


def plan(
    query: Query,
    clients: int,
    *,
    per_client: int = 1,
    mean_bytes: int | None = None,
    periods: Mapping[str, int] | None = None,
) -> Plan:
    """Size `query` for so many clients, each of which sends `per_client` reports.

    `periods` has the number of windows in each time for which the guarantee is wanted.
    """
    most = _MOST_REPORTS // per_client
    if not 1 <= clients <= most:
        raise InputError(f"the number of clients must be from 1 to {most:,}, not {clients}")
    if mean_bytes is None:
        mean_bytes = (query.encoder.LEAST_SIZE + query.max_bytes + 1) // 2
    elif mean_bytes > query.max_bytes:
        raise InputError(f"--mean-bytes is over the longest string's {query.max_bytes:,} bytes")
    reports, scheme, privacy = clients * per_client, query.scheme, query.privacy
    if privacy is None:
        query.check_batch(reports)
    strides = {query.stride, *_STRIDES, *([_WIDE_STRIDE] if query.pruning else [])}
    costs = {
        stride: cost(replace(query, stride=stride), reports, mean_bytes)
        for stride in query.strides
        if stride in strides
    }
    return Plan(
        clients=clients,
        reports=reports,
        bits=scheme.bits,
        max_bytes=query.max_bytes,
        mean_bytes=mean_bytes if query.padding else None,
        long_strings=query.long_strings,
        encoding=query.encoding,
        by=query.by or (),
        prefixes=bool(query.prefixes),
        weight=query.weight,
        max_weight=query.max_weight,
        threshold=query.cutoff(reports),
        recall=RECALL,
        report_size=costs[query.stride].report_size,
        forwarded=reports * share_size(scheme),
        disk=reports * scheme.stored_size,
        stored=reports * share_size(scheme),
        cost=costs[query.stride],
        strides=tuple(costs.values()),
        schemes=advice.compare(query, reports, mean_bytes),
        periods=tuple(
            Period(name, windows, *privacy.composed(windows))
            for name, windows in (periods or {}).items()
            if privacy
        ),
    )
