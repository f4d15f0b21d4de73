"""Mastic's published workload through the two servers: python -m bench.mastic

It has 256-bit strings, Zipf 1.03 over 1,000 of them, and a threshold of 1%. The reports are put
straight into the stores, and each result is checked against a plain count.
"""

import argparse
import random
from collections import Counter
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from bench import names
from bench.common import machine, verdict, write_json
from bench.service_harness import ROUND_TRIP, TwoServers, require_exact
from poplar.queries.kinds import make_query
from poplar.queries.query import Query
from poplar.queries.result import Result
from poplar.queries.threshold import Threshold

STRINGS, BUCKETS = 1000, 30
# Seconds for 100,000 clients, on the authors' servers and network. These were not measured here:
# see artifact/plots/data/figure-4.csv in github.com/TrustworthyComputing/mastic.
PUBLISHED = {"Mastic": 105, "Mastic, 30 buckets": 295, "the paper's code": 418}

_SETTINGS = {"threshold": Threshold.parse("1%"), "encoding": "hex", "raw_bits": 256}
PLAIN = make_query(**_SETTINGS)
BROKEN_DOWN = make_query(**_SETTINGS, by=["bucket=" + ",".join(map(str, range(1, BUCKETS)))])


class Setting(NamedTuple):
    query: Query
    protocol: int = 2
    round_trip: float | None = None


RUNS = {
    "protocol 1": Setting(PLAIN, protocol=1),
    "protocol 2": Setting(PLAIN),
    "30 buckets": Setting(BROKEN_DOWN),
    "62 ms": Setting(PLAIN, round_trip=ROUND_TRIP),
}


def workload(clients: int) -> list[tuple[str, int]]:
    """Each client's string and bucket."""
    generator = random.Random(0)
    held = names.held([generator.randbytes(32).hex() for _ in range(STRINGS)], clients)
    return [(string, generator.randrange(BUCKETS)) for string in held.elements()]


def require_exact_parts(result: Result, held: Counter[tuple[str, int]]) -> None:
    for hit in result.hits:
        if [part.count for part in hit.parts] != [held[hit.value, n] for n in range(BUCKETS)]:
            raise SystemExit("a breakdown differs from a plain count")


def collect(name: str, clients: list[tuple[str, int]]) -> float:
    query, protocol, round_trip = RUNS[name]
    votes = {
        (string, bucket): query.vote(string, {"bucket": bucket} if query.by else None)
        for string, bucket in set(clients)
    }
    with TwoServers(query, protocol=protocol, round_trip=round_trip) as servers:
        servers.preload(map(votes.get, clients))
        before = sum(servers.cpu_seconds())
        result, seconds, _ = servers.collect()
        cpu = sum(servers.cpu_seconds()) - before
    require_exact(result, Counter(string for string, _ in clients), Fraction(1, 100))
    if query.by:
        require_exact_parts(result, Counter(clients))
    print(f"{len(clients):,} clients, {name}: {seconds:.1f} s, with {cpu:.1f} s of CPU", flush=True)
    return seconds


def report_size(query: Query) -> int:
    return query.scheme.public_share_size + 2 * query.scheme.input_share_size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=1, help="the best of so many runs counts")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    print(machine())
    clients = workload(options.clients)
    rounds = [{name: collect(name, clients) for name in RUNS} for _ in range(options.rounds)]
    best = {name: min(seconds[name] for seconds in rounds) for name in RUNS}
    for name, seconds in PUBLISHED.items():
        print(f"100,000 clients, {name}: {seconds} s (published, and not measured here)")
    base, added = best["protocol 2"], report_size(BROKEN_DOWN) - report_size(PLAIN)
    targets = [
        verdict("protocol 1 / protocol 2", best["protocol 1"] / base, at_least=2),
        verdict("time with 30 buckets / without", best["30 buckets"] / base, at_most=1.5),
        verdict("bytes that 30 buckets add to a report", added, at_most=600),
    ]
    figures = {"seconds": best, "published": PUBLISHED, "targets": targets}
    write_json(options.json, {"clients": options.clients, **figures})


if __name__ == "__main__":
    main()
