"""The Ray path against the embedded one, and a sizing model: `python -m bench.cluster`.

Both servers run on this machine, each with one core's worth of work: embedded on one thread, or
with `--ray local --ray-workers 1`. Reports are put straight into the stores. The model's costs come
from runs on other workloads than those that it is checked against. It prints the tables of
docs/cluster.md in their order, takes about three minutes, and needs 55 KB of disk for each
report.
"""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import psutil

from bench import sizing
from bench.common import machine, verdict, write_json
from bench.service_harness import TwoServers, paper_query, require_exact
from poplar.engine import resources
from poplar.local.workload import zipf_workload

RAY = ["--ray", "local", "--ray-workers", 1]
_TOP, _LAST = 16, 255  # levels
# Ray pays more for each message of over 100 KB, which is 12,500 reports. The smallest run is past
# that, so that this fixed cost does not count as one for each report.
_FEW = 15_000
_RELEASED = 159e-6  # seconds of the coordinator for a report in df3a228, on the benchmark machine


class Sample(NamedTuple):
    """A moment of a collection, with the processor seconds that one aggregator has used."""

    level: int
    wall: float
    server: float
    driver: float
    worker: float  # with Ray's own processes

    @property
    def coordinator(self) -> float:
        return self.server + self.driver


class Run(NamedTuple):
    seconds: float
    traffic: int | None
    samples: list[Sample]  # the first is from just before the collection

    def level(self) -> Sample:
        """What one inner level took on average, past the narrow ones at the top."""
        a, *_, b = (s for s in self.samples if s.level >= _TOP)
        return Sample(*((y - x) / (b.level - a.level) for x, y in zip(a, b, strict=True)))

    def start(self) -> Sample:
        """What came before the first level, if all levels are equally wide."""
        before, after = self.samples[:2]
        parts = zip(before, after, self.level(), strict=True)
        return Sample(*(y - x - after.level * each for x, y, each in parts))

    def end(self) -> float:
        """The seconds for the last level, and for handing over the result."""
        last = self.samples[-1]
        inner = last.wall - self.samples[0].wall + (_LAST - last.level) * self.level().wall
        return self.seconds - inner


def processes(servers: TwoServers) -> dict[psutil.Process, str]:
    kinds = {}
    for server in servers.servers:
        top = psutil.Process(server.process.pid)
        kinds[top] = "server"
        for process in top.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                driver = "poplar.cluster.driver" in process.cmdline()
                kinds[process] = "driver" if driver else "worker"
    return kinds


def sample(kinds: dict[psutil.Process, str], level: int) -> Sample:
    used, wall = Counter(), time.perf_counter()
    for process, kind in kinds.items():
        with suppress(psutil.NoSuchProcess):
            used[kind] += sum(process.cpu_times()[:2]) / 2
    return Sample(level, wall, used["server"], used["driver"], used["worker"])


def run(tally: Counter[str], flags: list, *, count: bool = False) -> Run:
    began = time.perf_counter()
    with TwoServers(paper_query(), round_trip=0 if count else None) as servers:
        for server in servers.servers:
            server.flags = flags
        servers.preload(tally.elements())
        os.sync()
        time.sleep(3 if flags else 0)  # Ray's agents are still starting.
        samples, kinds = [sample(processes(servers), 0)], {}

        def observe(batch) -> None:
            """The collector hears of progress each second, so watching adds no request."""
            if 0 < (batch.level or 0) < _LAST:
                kinds.update(kinds or processes(servers))
                samples.append(sample(kinds, batch.level))

        result, seconds, traffic = servers.collect(observe)
        for server in servers.servers:
            server.stop()
    require_exact(result, tally)
    print(
        f"{tally.total():,} reports, {'Ray' if flags else 'embedded'}: {seconds:.1f} s "
        f"({time.perf_counter() - began:.0f} s with the set-up)",
        file=sys.stderr,
    )
    return Run(seconds, traffic, samples)


def even(reports: int, strings: int) -> Counter[str]:
    """Equally popular strings: each level but the first few has twice as many candidates."""
    return Counter({os.urandom(32).hex(): reports // strings for _ in range(strings)})


def disk_rates(size: int = 512 << 20) -> tuple[float, float]:
    """Bytes a second written and read in sequence, past the page cache. Linux only."""
    piece = os.urandom(4 << 20)
    with tempfile.TemporaryFile(dir=resources.scratch_folder(), buffering=0) as file:
        began = time.perf_counter()
        for _ in range(size // len(piece)):
            file.write(piece)
        os.fsync(file.fileno())
        written = time.perf_counter()
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(0)
        dropped = time.perf_counter()
        while file.read(len(piece)):
            pass
        return size / (written - began), size / (time.perf_counter() - dropped)


def each_report(small: Sample, large: Sample, more: int) -> Sample:
    return Sample(*((y - x) / more for x, y in zip(small, large, strict=True)))


def calibrate(reports: int) -> sizing.Costs:
    """Three runs: few reports on 2 candidates, many on 2, and few on 256."""
    few, width = even(_FEW, 128), 256
    small = run(even(few.total(), 1), RAY)
    large = run(even(reports, 1), RAY)
    wide = run(few, RAY, count=True)
    more, base = reports - few.total(), small.level()
    load = each_report(small.start(), large.start(), more)
    level = each_report(base, large.level(), more)
    evaluation = (wide.level().worker - base.worker) / (few.total() * (width - 2))
    call = base.driver - few.total() * level.driver
    return sizing.Costs(
        start=small.start().wall - few.total() * load.wall,
        level=base.wall - few.total() * level.wall - call,
        call=call,
        send=load.coordinator,
        receive=load.worker,
        relay=level.wall - level.worker,
        relay_cpu=level.coordinator,
        report=level.worker - 2 * evaluation,
        evaluation=evaluation,
        leaf=(wide.end() - small.end()) / (few.total() * (width - 2)),
        traffic=wide.traffic / few.total(),
        **dict(zip(("disk_write", "disk_read"), disk_rates(), strict=True)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reports", type=int, default=100_000, help="for the comparison")
    parser.add_argument("--calibration", type=int, metavar="REPORTS", default=150_000)
    parser.add_argument("--no-model", action="store_true", help="only the comparison")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()

    reports, tally = options.reports, zipf_workload(options.reports)
    ray, embedded = run(tally, RAY).seconds, run(tally, []).seconds
    figures: dict = {"reports": reports, "ray": ray, "embedded": embedded}
    figures["targets"] = [verdict("Ray / embedded", ray / embedded, at_most=1.25)]
    comparison = sizing.table(
        ("Machine", "Reports", "Without Ray", "With Ray", "Ratio"),
        (machine(), f"{reports:,}", f"{embedded:.1f} s", f"{ray:.1f} s", f"{ray / embedded:.2f}"),
    )
    print(f"\n{comparison}\n", flush=True)
    if not options.no_model:
        seconds = {reports // 4: run(zipf_workload(reports // 4), RAY).seconds, reports: ray}
        costs = calibrate(options.calibration)
        estimate = sum(sizing.predict(costs, sizing.ASSUMED, sizing.SIZES[0]).values())
        figures["targets"] += [
            verdict("coordinator's CPU / df3a228's", costs.coordinator / _RELEASED, at_most=0.2),
            verdict("minutes for ten million clients, estimated", estimate / 60, at_most=6),
        ]
        checks = []
        for size, measured in seconds.items():
            predicted = sum(sizing.predict(costs, sizing.HERE, size).values())
            checks.append(sizing.Check(size, predicted, measured))
        print(sizing.tables(costs, checks))
        figures |= {"costs": asdict(costs), "checks": [check._asdict() for check in checks]}
    write_json(options.json, figures)


if __name__ == "__main__":
    main()
