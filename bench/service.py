"""The two servers against their targets: `python -m bench.service`.

Clients, leader and helper share this machine, with TLS on loopback.
"""

import argparse
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from bench.common import machine, verdict, write_json
from bench.service_harness import TwoServers, paper_query, require_exact
from poplar.client.sender import Sender
from poplar.local import run as local
from poplar.local.workload import zipf_workload
from poplar.queries.query import Query
from poplar.task import dap, hpke

CONNECTIONS = 4
CLIENTS_AT_ONCE = 200


def one_machine(query: Query, tally: Counter[str]) -> tuple[float, float]:
    """The seconds of aggregation, and both aggregators' CPU seconds in it."""
    began: dict[str, float] = {}
    result = local.run(
        local.Job(query, tally),
        progress=lambda stage, _: began.setdefault(stage, time.process_time()),
    )
    require_exact(result, tally)
    return result.seconds["aggregate"], time.process_time() - began["aggregate"]


def collection(clients: int, rounds: int) -> dict:
    """The best of some rounds each. The servers' time includes closing and loading the batch."""
    tally, query = zipf_workload(clients), paper_query()
    runs: dict[str, list[tuple[float, float]]] = {"one_machine": [], "two_servers": []}
    for _ in range(rounds):
        runs["one_machine"].append(one_machine(query, tally))
        with TwoServers(query) as servers:
            servers.preload(tally.elements())
            before = sum(servers.cpu_seconds())
            result, seconds, _ = servers.collect()
            runs["two_servers"].append((seconds, sum(servers.cpu_seconds()) - before))
        require_exact(result, tally)
    wall, cpu = ({name: min(run[i] for run in runs[name]) for name in runs} for i in (0, 1))
    for name in runs:
        print(f"{clients:,} reports, {name}: {wall[name]:.2f} s, with {cpu[name]:.2f} s of CPU")
    ratio = wall["two_servers"] / wall["one_machine"]
    target = verdict("collection over HTTPS / one machine", ratio, at_most=1.25)
    return {"clients": clients, "seconds": wall, "cpu_seconds": cpu, "targets": [target]}


def traffic(clients: int) -> dict:
    """Both directions on the wire. A run of its own, as the counting proxy takes processor time."""
    tally = zipf_workload(clients)
    with TwoServers(paper_query(), round_trip=0) as servers:
        servers.preload(tally.elements())
        result, _, size = servers.collect()
    require_exact(result, tally)
    target = verdict("KB between the servers per report", size / clients / 1000, at_most=6.5)
    return {"clients": clients, "bytes": size, "targets": [target]}


def opening_rate(servers: TwoServers, values: list[str]) -> float:
    """Ciphertexts a second on one core: one for each report, with no parsing, check or disk."""
    task, key = servers.task, hpke.KeyPair.generate()
    sender = Sender(servers.sender.task, None, 0, (key.config, key.config))
    reports = dap.decode_reports(sender.report(*values))
    aads = [dap.encode_aad(task.id, task.configuration, *report[:2]) for report in reports]
    times = []
    for _ in range(5):
        began = time.thread_time()
        opened = [key.open(0, aad, r.leader) for aad, r in zip(aads, reports, strict=True)]
        times.append(time.thread_time() - began)
        assert all(opened)
    return len(reports) / min(times)


def upload(count: int) -> dict:
    """Reports made beforehand, timed until both servers have them on disk."""
    with TwoServers(paper_query()) as servers:
        servers.start()
        values, bodies, memory = zipf_workload(count).elements(), [], []
        while some := list(islice(values, servers.sender.chunk)):
            bodies.append(servers.sender.report(*some))
        bare = opening_rate(servers, list(islice(zipf_workload(500).elements(), 500)))

        def post(body: bytes) -> None:
            if servers.upload(body)[::2] != (200, b""):
                raise SystemExit("an upload was refused")
            memory.append([resident_bytes(server) for server in servers.servers])

        before, began = servers.cpu_seconds(), time.perf_counter()
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(post, bodies))
        acknowledged = count / (time.perf_counter() - began)
        servers.settle(3600)
        rate = count / (time.perf_counter() - began)
        spent = zip(servers.servers, servers.cpu_seconds(), before, strict=True)
        per_core = {server.role: count / (end - start) for server, end, start in spent}
        memory.append([resident_bytes(server) for server in servers.servers])
        if [s.metric("poplar_pending_reports") for s in servers.servers] != [count, count]:
            raise SystemExit("a server lacks reports")

    print(f"{count:,} reports, a second: {acknowledged:,.0f} acknowledged, {rate:,.0f} on both")
    for name, speed in (per_core | {"bare opening": bare}).items():
        print(f"{name}: {speed:,.0f} reports in a second of CPU")
    # The two servers share this machine, and between them open two ciphertexts for each report.
    targets = [
        verdict("upload rate / opening both ciphertexts", 2 * rate / bare, at_least=1 / 3),
        verdict("upload rate / opening the leader's alone", rate / bare, at_least=1 / 3),
    ]
    peaks = {}
    for server, samples in zip(servers.servers, zip(*memory, strict=True), strict=True):
        half, whole = max(samples[: len(samples) // 2 + 1]), max(samples)
        peaks[server.role] = {"half_way": half, "end": whole}
        print(f"{server.role}: {half / 1e6:.0f} MB half-way, {whole / 1e6:.0f} MB by the end")
        targets.append(
            verdict(f"{server.role}'s memory, end / half-way", whole / half, at_most=1.2)
        )
    rates = {"rate": rate, "acknowledged": acknowledged, "per_core": per_core, "bare_rate": bare}
    return {"reports": count, **rates, "memory": peaks, "targets": targets}


def resident_bytes(server) -> int:
    """The most memory that the process has had so far. Linux only."""
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def concurrency(each: int) -> dict:
    """Every report has a TLS connection of its own, and one attempt."""
    with TwoServers(paper_query()) as servers:
        servers.start()
        value, together = "00" * 32, threading.Barrier(CLIENTS_AT_ONCE)
        work = [[servers.sender.report(value) for _ in range(each)] for _ in range(CLIENTS_AT_ONCE)]

        def client(reports: list[bytes]) -> list[float]:
            together.wait()
            answered = []
            for report in reports:
                began = time.perf_counter()
                try:
                    if servers.upload(report)[::2] == (200, b""):
                        answered.append(time.perf_counter() - began)
                except OSError as error:
                    print(error)
            return answered

        with ThreadPoolExecutor(CLIENTS_AT_ONCE) as pool:
            waits = sorted(wait for answered in pool.map(client, work) for wait in answered)
        stored = servers.status()["pending"]
    sent = CLIENTS_AT_ONCE * each
    median, longest = waits[len(waits) // 2], waits[-1]
    print(f"{sent:,} single reports: median wait {median:.2f} s, longest {longest:.2f} s")
    errors = sent - min(len(waits), stored)
    target = verdict(f"errors among {CLIENTS_AT_ONCE} clients at once", errors, at_most=0)
    return {"reports": sent, "median": median, "longest": longest, "targets": [target]}


def main() -> None:
    parts = {
        "collection": lambda: collection(options.clients, options.rounds),
        "traffic": lambda: traffic(options.traffic_clients),
        "upload": lambda: upload(options.uploads),
        "concurrency": lambda: concurrency(5),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--clients", type=int, default=100_000, help="reports in the collection")
    parser.add_argument("--rounds", type=int, default=1, help="repeats of the collection")
    parser.add_argument("--traffic-clients", type=int, default=10_000)
    parser.add_argument("--uploads", type=int, default=40_000, help="reports in the bulk upload")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    print(machine())
    write_json(options.json, {name: parts[name]() for name in options.parts})


if __name__ == "__main__":
    main()
