"""Many tasks on one server, against their targets: `python -m bench.tasks`.

Clients, leader and helper share this machine, with TLS on loopback.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import psutil

from bench.common import machine, verdict, write_json
from bench.service_harness import TwoServers, paper_query, require_exact
from poplar.local.workload import zipf_workload
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task.windows import DAY, Windows
from tests.server.harness import Deployment, until

CONNECTIONS = 4
IDLE_SECONDS = 10


def add_task(servers: TwoServers, name: str, query, **settings) -> Deployment:
    task = servers.another(name, query, **settings)
    for server, own in zip(servers.servers, task.servers, strict=True):
        server.paths += own.paths
    return task


def resident(servers: TwoServers) -> list[int]:
    return [psutil.Process(server.process.pid).memory_info().rss for server in servers.servers]


def idle(count: int) -> dict:
    """Half of the tasks have windows. Each has taken a report, so that its threads have started."""
    query, memory = make_query(threshold=Threshold.parse("1%")), []
    with TwoServers(query) as servers:
        tasks: list[Deployment] = [servers]
        for added in (0, count):
            for n in range(added):
                settings = {"windows": Windows(DAY, 3600), "keep": 400 * DAY} if n % 2 else {}
                tasks.append(add_task(servers, f"task-{n}", query, **settings))
            began = time.perf_counter()
            servers.start()
            start_up = time.perf_counter() - began
            for task in tasks:
                task.submit(["a"])
            for task in tasks:
                task.settle()
            before = sum(servers.cpu_seconds())
            time.sleep(IDLE_SECONDS if added else 0)
            load = (sum(servers.cpu_seconds()) - before) / IDLE_SECONDS
            memory.append(resident(servers))
            for server in servers.servers:
                server.stop()
    print(f"{count + 1} tasks: started in {start_up:.1f} s; idle, both use {load:.1%} of a core")
    targets = [
        verdict(f"MB that {count} idle tasks add to the {role}", (many - one) / 1e6, at_most=count)
        for role, one, many in zip(("leader", "helper"), *memory, strict=True)
    ]
    return {"tasks": count, "memory": memory, "start_up": start_up, "targets": targets}


def upload_rate(task: Deployment, reports: int, each: int) -> Callable[[], float]:
    """Makes the reports now, and gives a function that sends them and returns the rate."""
    values, bodies = zipf_workload(reports).elements(), []
    while some := list(islice(values, each)):
        bodies.append((len(some), task.sender.report(*some)))

    def post(upload: tuple[int, bytes]) -> int:
        if task.upload(upload[1])[::2] != (200, b""):
            raise SystemExit("an upload was refused")
        return upload[0]

    def run() -> float:
        began = time.perf_counter()
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            sent = sum(pool.map(post, bodies))
        task.settle()
        return sent / (time.perf_counter() - began)

    return run


def beside(clients: int, uploads: int) -> dict:
    """Uploads are timed until both servers have them: before a collection, during it, and after."""
    tally, query = zipf_workload(clients), paper_query()
    with TwoServers(query) as servers:
        other = add_task(servers, "other", query)
        servers.preload(tally.elements())
        sizes = {"bulk": (uploads, other.sender.chunk), "single": (uploads // 10, 1)}
        runs = [{kind: upload_rate(other, *size) for kind, size in sizes.items()} for _ in range(3)]

        def measure() -> dict[str, float]:
            return {kind: run() for kind, run in runs.pop().items()}

        def batch() -> dict:
            return servers.ask("GET", "collections/1").json()

        before = measure()
        servers.ask("POST", "collections")
        until(lambda: batch()["level"] > 8, pause=0.1)  # The first levels have few candidates.
        first, during, last = batch(), measure(), batch()
        if last["state"] != "running":
            raise SystemExit("the collection ended before the uploads: give more --clients")
        print(f"meanwhile the collection went from level {first['level']} to {last['level']}")
        require_exact(servers.collect().result, tally)
        after = measure()
    targets = []
    for kind in sizes:
        alone = (before[kind] + after[kind]) / 2
        print(
            f"{kind} uploads, reports a second: {before[kind]:,.0f} before, "
            f"{during[kind]:,.0f} during, {after[kind]:,.0f} after"
        )
        name = f"{kind} uploads beside a collection / alone"
        targets.append(verdict(name, during[kind] / alone, at_least=0.5))
    return {"before": before, "during": during, "after": after, "targets": targets}


def main() -> None:
    parts = {
        "idle": lambda: idle(options.tasks),
        "beside": lambda: beside(options.clients, options.uploads),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--tasks", type=int, default=100, help="idle tasks")
    parser.add_argument("--clients", type=int, default=80_000, help="reports in the collection")
    parser.add_argument("--uploads", type=int, default=8_000, help="reports in each bulk upload")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    print(machine())
    write_json(options.json, {name: parts[name]() for name in options.parts})


if __name__ == "__main__":
    main()
