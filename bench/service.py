"""The two servers against their targets: `python -m bench.service`.

Clients, leader and helper share this machine, with TLS on loopback.
"""

import argparse
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from bench.common import machine, verdict, write_json
from bench.service_harness import TwoServers, paper_query
from poplar.cli.workload import zipf_workload
from poplar.protocol import local
from poplar.service import dap, hpke
from poplar.service.sender import Sender

CONNECTIONS = 4
CLIENTS_AT_ONCE = 200


def exact(result, tally: Counter[str]) -> None:
    if result.counts != {v: n for v, n in tally.items() if n >= result.threshold}:
        raise SystemExit("the result differs from a plain count")


def collection(clients: int, rounds: int) -> dict:
    """The best of some rounds each. The servers' time includes closing and loading the batch."""
    tally, query = zipf_workload(clients), paper_query()
    one_machine, two_servers = [], []
    for _ in range(rounds):
        result = local.run(local.Job(query, tally))
        exact(result, tally)
        one_machine.append(result.seconds["aggregate"])
        with TwoServers(query) as servers:
            servers.preload(tally.elements())
            result, seconds, _ = servers.collect()
        exact(result, tally)
        two_servers.append(seconds)
    best = {"one_machine": min(one_machine), "two_servers": min(two_servers)}
    print(f"{clients:,} reports: {min(one_machine):.2f} s here, {min(two_servers):.2f} s by HTTPS")
    ratio = best["two_servers"] / best["one_machine"]
    target = verdict("collection over HTTPS / one machine", ratio, at_most=1.25)
    return {"clients": clients, "seconds": best, "targets": [target]}


def traffic(clients: int) -> dict:
    """Both directions on the wire. A run of its own, as the counting proxy takes processor time."""
    tally = zipf_workload(clients)
    with TwoServers(paper_query(), round_trip=0) as servers:
        servers.preload(tally.elements())
        result, _, size = servers.collect()
    exact(result, tally)
    target = verdict("KB between the servers per report", size / clients / 1000, at_most=18)
    return {"clients": clients, "bytes": size, "targets": [target]}


def opening_rate(servers: TwoServers, values: list[str]) -> float:
    """Ciphertexts a second on one core: one for each report, with no parsing, check or disk."""
    task, key = servers.task, hpke.KeyPair.generate()
    sender = Sender(servers.sender.task, None, 0, (key.config, key.config))
    reports = dap.decode_reports(b"".join(map(sender.report, values)))
    aads = [dap.encode_aad(task.id, task.configuration, *report[:2]) for report in reports]
    times = []
    for _ in range(5):
        began = time.perf_counter()
        opened = [key.open(0, aad, r.leader) for aad, r in zip(aads, reports, strict=True)]
        times.append(time.perf_counter() - began)
        assert all(opened)
    return len(reports) / min(times)


def upload(count: int) -> dict:
    """Reports made beforehand, timed until both servers have them on disk."""
    with TwoServers(paper_query()) as servers, tempfile.TemporaryDirectory(dir=servers.folder) as d:
        servers.start()
        values, paths = zipf_workload(count).elements(), []
        bare = opening_rate(servers, list(islice(zipf_workload(500).elements(), 500)))
        while some := list(islice(values, servers.sender.chunk)):
            paths.append(Path(d) / str(len(paths)))
            paths[-1].write_bytes(b"".join(map(servers.sender.report, some)))
        memory = []

        def post(path: Path) -> None:
            if servers.upload(path.read_bytes())[::2] != (200, b""):
                raise SystemExit("an upload was refused")
            path.unlink()
            memory.append([resident_bytes(server) for server in servers.servers])

        began = time.perf_counter()
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(post, paths))
        servers.settle(3600)
        rate = count / (time.perf_counter() - began)
        if [s.metric("poplar_pending_reports") for s in servers.servers] != [count, count]:
            raise SystemExit("a server lacks reports")

    print(f"{count:,} reports: {rate:,.0f} uploaded a second; one core opens {bare:,.0f}")
    targets = [verdict("upload rate / bare opening rate", rate / bare, at_least=1 / 3)]
    peaks = {}
    for server, samples in zip(servers.servers, zip(*memory, strict=True), strict=True):
        half, whole = max(samples[: len(samples) // 2 + 1]), max(samples)
        peaks[server.role] = {"half_way": half, "end": whole}
        print(f"{server.role}: {half / 1e6:.0f} MB half-way, {whole / 1e6:.0f} MB by the end")
        targets.append(
            verdict(f"{server.role}'s memory, end / half-way", whole / half, at_most=1.2)
        )
    return {"reports": count, "rate": rate, "bare_rate": bare, "memory": peaks, "targets": targets}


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
    parser.add_argument("--uploads", type=int, default=20_000, help="reports in the bulk upload")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    print(machine())
    write_json(options.json, {name: parts[name]() for name in options.parts})


if __name__ == "__main__":
    main()
