"""The Ray path against the embedded one, and a sizing model: `python -m bench.cluster`.

Both servers run on this machine, each with one core's worth of work: embedded on one thread, or
with `--ray local --ray-workers 1`. Reports are put straight into the stores. The model's costs come
from runs on other workloads than those that it is checked against.
"""

import argparse
import os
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
from bench.service_harness import TwoServers, paper_query
from poplar.cli.workload import zipf_workload
from poplar.protocol import census, resources

RAY = ["--ray", "local", "--ray-workers", 1]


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
    samples: list[Sample]

    def span(self, first: int, last: int) -> Sample:
        """What one level took, on average between the samples nearest to these levels."""
        a = next(s for s in self.samples if s.level >= first)
        b = next(s for s in reversed(self.samples) if s.level <= last)
        return Sample(*((y - x) / (b.level - a.level) for x, y in zip(a, b, strict=True)))

    def start(self) -> Sample:
        """What came before the first level, and the few levels that it took to notice."""
        a = next(s for s in self.samples if s.level >= 1)
        return Sample(*(y - x for x, y in zip(self.samples[0], a, strict=True)))


def sample(servers: TwoServers, level: int) -> Sample:
    used = Counter()
    for server in servers.servers:
        top = psutil.Process(server.process.pid)
        for process in (top, *top.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                driver = "poplar.service.cluster.driver" in process.cmdline()
                kind = "server" if process is top else "driver" if driver else "worker"
                used[kind] += sum(process.cpu_times()[:2]) / 2
    return Sample(level, time.perf_counter(), used["server"], used["driver"], used["worker"])


def run(tally: Counter[str], flags: list, *, watch: bool = False, count: bool = False) -> Run:
    with TwoServers(paper_query(), round_trip=0 if count else None) as servers:
        for server in servers.servers:
            server.flags = flags
        servers.preload(tally.elements())
        os.sync()
        time.sleep(3)  # Ray's agents are still starting.
        samples, ended = [sample(servers, 0)], threading.Event()

        def observe() -> None:
            while watch and not ended.wait(0.25):
                for batch in servers.status()["batches"]:
                    samples.append(sample(servers, batch["level"]))

        observer = threading.Thread(target=observe)
        observer.start()
        try:
            result, seconds, traffic = servers.collect()
        finally:
            ended.set()
            observer.join()
        for server in servers.servers:
            server.stop()
    if result.counts != {v: n for v, n in tally.items() if n >= result.threshold}:
        raise SystemExit("the result differs from a plain count")
    return Run(seconds, traffic, [s for i, s in enumerate(samples) if s.level or not i])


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
    levels, few = len(paper_query().levels), even(reports // 2, 128)
    empty = run(even(100, 1), RAY, watch=True, count=True)
    narrow = run(even(reports, 1), RAY, watch=True, count=True)
    wide = run(few, RAY, watch=True)
    base, level, wide_level = (each.span(16, levels - 2) for each in (empty, narrow, wide))

    def coordinator(sample: Sample) -> float:
        return sample.server + sample.driver

    def load(part) -> float:
        before = [part(r.start()) - r.start().level * part(r.span(1, 254)) for r in (narrow, empty)]
        return (before[0] - before[1]) / reports

    report = (level.worker - base.worker) / reports
    call = base.server + base.driver + base.worker
    return sizing.Costs(
        start=empty.start().wall - empty.start().level * base.wall,
        level=call - base.driver,
        call=base.driver,
        send=load(coordinator),
        receive=load(lambda sample: sample.worker),
        relay=(coordinator(level) - coordinator(base)) / reports,
        report=report,
        evaluation=((wide_level.worker - base.worker) / few.total() - report) / (256 - 2),
        traffic=(narrow.traffic - empty.traffic) / (reports - 100),
        **dict(zip(("disk_write", "disk_read"), disk_rates(), strict=True)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reports", type=int, default=200_000, help="for the comparison")
    parser.add_argument("--smaller", type=int, help="the model's other check (default: a quarter)")
    parser.add_argument("--calibration", type=int, default=100_000, metavar="REPORTS")
    parser.add_argument(
        "--parts", nargs="+", choices=("ratio", "model"), default=("ratio", "model")
    )
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    print(machine())

    tally = zipf_workload(options.reports)
    seconds = {options.reports: run(tally, RAY).seconds}
    figures: dict = {"reports": options.reports, "ray": seconds[options.reports]}
    if "ratio" in options.parts:
        embedded = figures["embedded"] = run(tally, []).seconds
        print(f"{options.reports:,} reports: {embedded:.1f} s embedded, {figures['ray']:.1f} s Ray")
        figures["targets"] = [verdict("Ray / embedded", figures["ray"] / embedded, at_most=1.25)]
    if "model" in options.parts:
        smaller = options.smaller or options.reports // 4
        seconds[smaller] = run(zipf_workload(smaller), RAY).seconds
        costs = calibrate(options.calibration)
        checks = []
        for reports in sorted(seconds):
            widths = census.widths(paper_query(), zipf_workload(reports))
            predicted = sum(sizing.predict(costs, sizing.HERE, reports, widths).values())
            checks.append(sizing.Check(reports, predicted, seconds[reports]))
        print("", sizing.tables(costs, checks), sep="\n")
        figures |= {"costs": asdict(costs), "checks": [check._asdict() for check in checks]}
    write_json(options.json, figures)


if __name__ == "__main__":
    main()
