"""The sizing model of docs/cluster.md for the paper's workload, on bench.cluster's costs."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from bench.service_harness import paper_query
from poplar.local.workload import zipf_workload

SIZES = (10_000_000, 100_000_000)
# Bytes for each report in the coordinator's memory. The last level's three rounds of 32 bytes are
# in a message, in its parts, in the driver and in Ray's object store.
_IN_TRANSIT = 4 * 3 * 32


@dataclass(frozen=True)
class Costs:
    """One aggregator's, in seconds unless marked."""

    start: float  # to join the cluster and start the workers
    level: float  # for each level
    call: float  # coordinator, for each worker and level
    send: float  # coordinator, for each report: closing, reading and sending it
    receive: float  # worker, for each report: checking it, and storing it by level
    relay: float  # for each report and level, elapsed outside the worker: Ray, TLS and digests
    relay_cpu: float  # the coordinator's processor time within that
    report: float  # worker, for each report and level
    evaluation: float  # worker, for each report and candidate
    leaf: float  # worker, for each report and candidate of the last level
    traffic: float  # bytes between the aggregators for each report, both ways
    disk_write: float  # bytes a second
    disk_read: float

    @property
    def coordinator(self) -> float:
        """Its processor time for each further report."""
        return self.send + paper_query().scheme.bits * self.relay_cpu


class Site(NamedTuple):
    """One aggregator's hardware, with one worker on each machine. Rates are in bytes a second."""

    machines: int
    cores: int
    network: float  # the coordinator's, to the workers
    link: float  # between the aggregators
    round_trip: float
    cached: bool  # whether the page cache holds all the reports


HERE = Site(1, 1, math.inf, math.inf, 0, cached=True)
# The paper's 20 machines and 62 ms. Its machines have 32 virtual cores, so 16 real ones.
ASSUMED = Site(20, 16, 10e9 / 8, 10e9 / 8, 0.062, cached=False)


class Check(NamedTuple):
    reports: int
    predicted: float
    measured: float


def _report_size() -> int:
    scheme = paper_query().scheme
    return 16 + scheme.public_share_size + scheme.input_share_size


def predict(costs: Costs, site: Site, reports: int) -> dict[str, float]:
    """Seconds for each part of a collection. They are added up, as if none overlapped."""
    widths = _widths(reports)
    levels, each = len(widths), reports / site.machines
    size, stored = _report_size(), paper_query().scheme.stored_size
    disk = 0 if site.cached else 1
    send = max(costs.send, size / site.network, disk * size / costs.disk_read)
    kernel = levels * costs.report + sum(widths[:-1]) * costs.evaluation
    kernel += widths[-1] * costs.leaf
    return {
        "Coordinator: sending the reports": reports * send,
        "Coordinator: relaying the levels": (
            costs.start
            + levels * (costs.level + site.machines * costs.call + reports * costs.relay)
        ),
        "Workers: kernel": each * (costs.receive + kernel / site.cores),
        "Workers: disk": disk * each * stored * (1 / costs.disk_write + 1 / costs.disk_read),
        "Network: rounds within the cluster": reports * costs.traffic / site.network,
        "Network: between the aggregators": (
            reports * costs.traffic / site.link + 2 * levels * site.round_trip
        ),
    }


@cache
def _widths(reports: int) -> list[int]:
    return list(paper_query().forecast(zipf_workload(reports)).widths)


def table(*rows: tuple[str, ...]) -> str:
    rows = (rows[0], ("---",) * len(rows[0]), *rows[1:])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _time(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def tables(costs: Costs, checks: list[Check]) -> str:
    """The measured costs, the checks and the estimate, in Markdown."""
    measured = table(
        ("Cost", "Paid for each", "Measured"),
        ("Starting the workers", "batch", f"{costs.start:.1f} s"),
        ("Fixed work", "level", f"{costs.level * 1e3:.1f} ms"),
        ("Coordinator: calls", "worker and level", f"{costs.call * 1e3:.1f} ms"),
        ("Coordinator: sending", "report", f"{costs.send * 1e6:.0f} µs"),
        ("Coordinator: relaying", "report and level", f"{costs.relay * 1e9:.0f} ns"),
        ("The processor time within that", "report and level", f"{costs.relay_cpu * 1e9:.0f} ns"),
        ("**Coordinator: all processor time**", "report", f"**{costs.coordinator * 1e6:.0f} µs**"),
        ("Worker: storing", "report", f"{costs.receive * 1e6:.0f} µs"),
        ("Worker: kernel", "report and level", f"{costs.report * 1e9:.0f} ns"),
        ("Worker: kernel", "report and candidate", f"{costs.evaluation * 1e9:.1f} ns"),
        ("Worker: last level", "report and candidate", f"{costs.leaf * 1e9:.0f} ns"),
        ("Traffic between the aggregators", "report", f"{costs.traffic / 1e3:.1f} KB"),
        ("Disk: writing", "GB", f"{1e9 / costs.disk_write:.1f} s"),
        ("Disk: reading", "GB", f"{1e9 / costs.disk_read:.1f} s"),
    )
    checked = table(
        ("Reports", "Predicted", "Measured", "Error"),
        *(
            (f"{n:,}", f"{guess:.1f} s", f"{took:.1f} s", f"{guess / took - 1:+.0%}")
            for n, guess, took in checks
        ),
    )
    scheme, site = paper_query().scheme, ASSUMED
    parts = [predict(costs, site, n) for n in SIZES]

    def space(name: str, size) -> tuple[str, ...]:
        return (name, *(f"{n * size(n) / 1e9:,.0f} GB" for n in SIZES))

    estimate = table(
        ("Estimate", *(f"{n // 10**6} million clients" for n in SIZES)),
        *((name, *(_time(part[name]) for part in parts)) for name in parts[0]),
        ("**Whole collection**", *(f"**{_time(sum(part.values()))}**" for part in parts)),
        ("First bottleneck", *(max(part, key=part.get) for part in parts)),
        space("Coordinator's disk", lambda _: _report_size() + scheme.stored_size),
        space("Coordinator's memory", lambda _: _IN_TRANSIT),
        space("Each worker's disk", lambda _: scheme.stored_size / site.machines),
        space("Each worker's memory", lambda n: scheme.state_size(max(_widths(n))) / site.machines),
    )
    return f"{measured}\n\n{checked}\n\n{estimate}"
