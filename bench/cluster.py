"""The Ray path against the embedded one, and a sizing model: `python -m bench.cluster`.

Both servers run on this machine, each with one core's worth of work: embedded on one thread, or
with `--ray local --ray-workers 1`. Reports are put straight into the stores. The model's costs come
from runs on other workloads than those that it is checked against. It prints the tables of
docs/cluster.md in their order, and needs 55 KB of disk for each report.
"""

import argparse
import os
import sys
import tempfile
import threading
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
from poplar.local import forecast
from poplar.local.workload import zipf_workload

RAY = ["--ray", "local", "--ray-workers", 1]
_TOP, _LAST = 16, 255  # levels


class Sample(NamedTuple):
    """A moment of a collection, with the processor seconds that one aggregator has used."""

    level: int
    wall: float
    server: float
    driver: float
    worker: float  # with Ray's own processes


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


def run(tally: Counter[str], flags: list, *, watch: bool = False, count: bool = False) -> Run:
    began = time.perf_counter()
    with TwoServers(paper_query(), round_trip=0 if count else None) as servers:
        for server in servers.servers:
            server.flags = flags
        servers.preload(tally.elements())
        os.sync()
        time.sleep(3)  # Ray's agents are still starting.
        samples, ended = [sample(processes(servers), 0)], threading.Event()

        def observe() -> None:
            kinds = None
            while watch and not ended.wait(0.2):
                for batch in servers.status()["batches"]:
                    if 0 < (batch["level"] or 0) < _LAST:
                        kinds = kinds or processes(servers)
                        samples.append(sample(kinds, batch["level"]))

        observer = threading.Thread(target=observe)
        observer.start()
        try:
            result, seconds, traffic = servers.collect()
        finally:
            ended.set()
            observer.join()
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


def calibrate(reports: int) -> sizing.Costs:
    """Three runs: next to no reports, many reports on 2 candidates, and fewer on 256."""
    few, width = even(reports // 2, 128), 256
    empty = run(even(100, 1), RAY, watch=True)
    narrow = run(even(reports, 1), RAY, watch=True)
    wide = run(few, RAY, watch=True, count=True)
    base, level = empty.level(), narrow.level()
    load = Sample(*((y - x) / reports for x, y in zip(empty.start(), narrow.start(), strict=True)))
    report = (level.worker - base.worker) / reports
    evaluation = ((wide.level().worker - base.worker) / few.total() - report) / (width - 2)
    return sizing.Costs(
        start=empty.start().wall,
        level=base.wall - base.driver,
        call=base.driver,
        send=load.server + load.driver,
        receive=load.worker,
        relay=(level.wall - base.wall) / reports - report,
        report=report - 2 * evaluation,
        evaluation=evaluation,
        leaf=(wide.end() - empty.end()) / (few.total() * width),
        traffic=wide.traffic / few.total(),
        **dict(zip(("disk_write", "disk_read"), disk_rates(), strict=True)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reports", type=int, default=200_000, help="for the comparison")
    parser.add_argument("--calibration", type=int, metavar="REPORTS", help="default: half as many")
    parser.add_argument("--no-model", action="store_true", help="only the comparison")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()

    reports, tally = options.reports, zipf_workload(options.reports)
    ray, embedded = run(tally, RAY).seconds, run(tally, []).seconds
    figures: dict = {"reports": reports, "ray": ray, "embedded": embedded}
    figures["targets"] = [verdict("Ray / embedded", ray / embedded, at_most=1.25)]
    comparison = sizing.table(
        ("Machine", "Reports", "Embedded", "With Ray", "Ratio"),
        (machine(), f"{reports:,}", f"{embedded:.1f} s", f"{ray:.1f} s", f"{ray / embedded:.2f}"),
    )
    print(f"\n{comparison}\n", flush=True)
    if not options.no_model:
        seconds = {reports // 4: run(zipf_workload(reports // 4), RAY).seconds, reports: ray}
        costs = calibrate(options.calibration or reports // 2)
        checks = []
        for size, measured in seconds.items():
            widths = forecast.widths(paper_query(), zipf_workload(size))
            predicted = sum(sizing.predict(costs, sizing.HERE, size, widths).values())
            checks.append(sizing.Check(size, predicted, measured))
        print(sizing.tables(costs, checks))
        figures |= {"costs": asdict(costs), "checks": [check._asdict() for check in checks]}
    write_json(options.json, figures)


if __name__ == "__main__":
    main()
