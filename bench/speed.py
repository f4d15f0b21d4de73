"""Whole runs on one machine against their targets: python -m bench.speed [--parts ...]"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import mean
from typing import Any
from unittest import mock

from bench.common import machine, verdict, write_json
from bench.micro import floors, sustained_floor
from poplar.crypto import core
from poplar.crypto.scheme import random_rows
from poplar.engine.batch import LocalBatch
from poplar.local import run as local
from poplar.local.workload import zipf_workload
from poplar.protocol.roles import Helper, Leader

POPLAR = Path(sys.executable).with_name("poplar")
# The most that a whole run may cost, in units of the back end's own floor of 2.5 AES blocks.
FLOOR_TARGETS = {"avx512": 2.0}
# How many times as fast as protocol 1 a whole run must be.
PROTOCOL_TARGETS = {"avx512": 1.6, "aesni": 1.3}
REPEATS = 3

Figures = dict[str, Any]


def demo(clients: int, *flags: str, backend: str | None = None) -> Figures:
    """One `poplar demo`, which checks its own result against a plain count."""
    command = [str(POPLAR), "demo", "--clients", str(clients), "--threads", "1", "--json", *flags]
    environment = {**os.environ, "POPLAR_BACKEND": backend or core.backend()}
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    result = json.loads(output)
    figures = {
        "command": " ".join(command[1:]),
        "backend": result["backend"],
        "evaluations": result["evaluations"],
        "seconds": {**result["seconds"], "command": time.perf_counter() - start},
        "ns": 1e9 * result["seconds"]["aggregate"] / result["evaluations"],
        # Both aggregators are in the one process. Linux counts in KiB, and macOS in bytes.
        "gb_per_aggregator": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2e9,
    }
    seconds = ", ".join(f"{name} {value:.1f} s" for name, value in figures["seconds"].items())
    print(
        f"{clients:,} clients, {' '.join([result['backend'], *flags])}: {figures['ns']:.2f} ns per "
        f"evaluation; {seconds}; {figures['gb_per_aggregator']:.2f} GB per aggregator",
        flush=True,
    )
    return figures


def best_demo(clients: int, *flags: str, backend: str | None = None) -> Figures:
    runs = [demo(clients, *flags, backend=backend) for _ in range(REPEATS)]
    return min(runs, key=lambda run: run["ns"])


def protocols(clients: int = 30_000) -> Figures:
    """The paper's workload under both protocols in turn, so that a busy host disturbs both."""
    values = zipf_workload(clients).elements()
    job = local.prepare(values, threshold="0.1%", encoding="hex", raw_bits=256)
    figures, own_floors = {}, floors()
    for backend in _measured_backends():
        with mock.patch.dict(os.environ, POPLAR_BACKEND=backend):
            rounds = [
                [local.run(job, protocol=number) for number in (1, 2)] for _ in range(REPEATS)
            ]
        if any(run.hits != rounds[0][0].hits for runs in rounds for run in runs):
            raise SystemExit(f"the two protocols gave different results on {backend}")
        old, new = (
            min(1e9 * run.seconds["aggregate"] / run.evaluations for run in runs)
            for runs in zip(*rounds, strict=True)
        )
        print(
            f"{clients:,} clients, {backend}, ns per evaluation: protocol 1 {old:.2f}, protocol 2 "
            f"{new:.2f}, which is {new / own_floors[backend]:.2f} times its floor of "
            f"{own_floors[backend]:.2f}"
        )
        target = PROTOCOL_TARGETS.get(backend, 1)
        figures[backend] = {
            "ns": {1: old, 2: new},
            "floor": own_floors[backend],
            "verdict": verdict(f"{backend}: protocol 1 / protocol 2", old / new, at_least=target),
        }
    return figures


def _measured_backends() -> list[str]:
    return [name for name in core.backends() if name in PROTOCOL_TARGETS or name == core.backend()]


def floor() -> Figures:
    figures, own_floors = {}, floors()
    for backend in _measured_backends():
        sustained, runs = [sustained_floor(backend)], []
        for _ in range(REPEATS):
            runs.append(demo(30_000, backend=backend))
            sustained.append(sustained_floor(backend))
        run = figures[backend] = {
            **min(runs, key=lambda run: run["ns"]),
            "floor": own_floors[backend],
            "mean_ns": mean(run["ns"] for run in runs),
            "sustained_floor": mean(sustained),
        }
        print(
            f"{backend}, means: {run['mean_ns']:.2f} ns / a sustained floor of "
            f"{run['sustained_floor']:.2f} ns = {run['mean_ns'] / run['sustained_floor']:.2f}"
        )
        ratio = run["ns"] / run["floor"]
        name = f"{backend}: whole run / its floor of {run['floor']:.2f} ns"
        run["verdict"] = verdict(name, ratio, at_most=FLOOR_TARGETS.get(backend, 3))
    run = figures[core.backend()]
    overall = 1e9 * run["seconds"]["command"] / run["evaluations"] / min(own_floors.values())
    figures["command"] = verdict("the command, sharding too / best floor", overall, at_most=3)
    return figures


def scale() -> Figures:
    small, large = best_demo(40_000), demo(400_000)
    verdicts = [
        verdict("per evaluation, 400,000 / 40,000", large["ns"] / small["ns"], at_most=1.2),
        verdict("GB per aggregator at 400,000", large["gb_per_aggregator"], at_most=4),
    ]
    return {"small": small, "large": large, "verdicts": verdicts}


def narrow() -> Figures:
    """Equally popular strings, half as many as the candidates on all but the first levels."""
    jobs, cost = {}, {}
    for candidates in (8, 200):
        strings = [os.urandom(32).hex() for _ in range(candidates // 2)]
        values = strings * (40_000 // len(strings))
        jobs[candidates] = local.prepare(values, threshold=1, encoding="hex", raw_bits=256)
    rounds = [[local.run(job) for job in jobs.values()] for _ in range(REPEATS)]
    for candidates, runs in zip(jobs, zip(*rounds, strict=True), strict=True):
        cost[candidates] = min(1e9 * run.seconds["aggregate"] / run.evaluations for run in runs)
        print(f"{candidates} candidates: {cost[candidates]:.2f} ns per evaluation")
    return {"ns": cost, "verdict": verdict("8 / 200 candidates", cost[8] / cost[200], at_most=3)}


def threads() -> Figures:
    """The leader alone, against recorded replies, so that the helper takes none of the cores."""
    job = local.prepare(
        zipf_workload(40_000).elements(), threshold="0.1%", encoding="hex", raw_bits=256
    )
    query, key, nonces = job.query, os.urandom(32), random_rows(job.reports, 16)
    indices, _ = query.measure(list(job.tally.elements()))
    public, *inputs = query.scheme.shard(b"", indices, nonces)

    def stored(agg_id: int, count: int) -> LocalBatch:
        batch = LocalBatch(query.scheme, agg_id, key, b"", threads=count)
        batch.add(nonces, public, inputs[agg_id])
        batch.seal()
        return batch

    helper = Helper(query, key, job.reports, lambda: stored(1, 2))
    replies: list[bytes] = []

    def lead(count: int) -> float:
        batch = stored(0, count)
        leader, start, turn = Leader(query, key, job.reports, lambda: batch), time.perf_counter(), 0
        while (request := leader.request()) is not None:
            if turn == len(replies):
                replies.append(helper.respond(request))
            leader.work()
            leader.receive(replies[turn])
            turn += 1
        return time.perf_counter() - start

    lead(2)
    rounds = [(lead(1), lead(2)) for _ in range(REPEATS)]
    one, two = map(min, zip(*rounds, strict=True))
    print(f"one aggregator, 40,000 reports: {one:.2f} s on one thread, {two:.2f} s on two")
    return {"seconds": [one, two], "verdict": verdict("2 threads / 1", one / two, at_least=1.8)}


def start_up() -> Figures:
    times = []
    for _ in range(11):
        start = time.perf_counter()
        subprocess.run([POPLAR, "--help"], check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return verdict("poplar --help, median seconds", sorted(times)[5], at_most=0.2)


def spill() -> Figures:
    held, spilled = best_demo(40_000), best_demo(40_000, "--memory", "1MB")
    print(f"all node state in files / in memory: {spilled['ns'] / held['ns']:.2f}")
    return {"held": held, "spilled": spilled}


def million() -> Figures:
    """Needs 40 GB of disk."""
    run = demo(1_000_000, "--memory", "3.8GB")
    return {**run, "verdict": verdict("GB per aggregator", run["gb_per_aggregator"], at_most=4)}


PARTS = {
    "protocols": protocols,
    "floor": floor,
    "narrow": narrow,
    "threads": threads,
    "start-up": start_up,
    "spill": spill,
    "scale": scale,
    "million": million,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    everyday = [name for name in PARTS if name != "million"]
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=everyday)
    parser.add_argument("--json", type=Path)
    arguments = parser.parse_args()
    print(machine())
    # A child's peak memory starts at its parent's, so each part gets a new process.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        figures = {name: pool.submit(PARTS[name]).result() for name in arguments.parts}
    write_json(arguments.json, figures)


if __name__ == "__main__":
    main()
