"""Poplar beside the `prio` crate (libprio-rs), on the same work and one core. Needs cargo.

Sharding goes from a 256-bit string to a report's bytes, with fresh randomness. Evaluation is one
aggregator's way through every level of the paper's workload, with the same candidates for all.
Only Poplar's level kernel and both `verify_init`s include the sketch. `Idpf::eval` has none, and
its "ideal cache" is one that we wrote for it, which hands over each parent without a search.

Each figure is CPU time, the best of several rounds; the contenders take turns within a round.
"""

import os
import time
import tomllib
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from bench import common, figures
from poplar import AggParam, Poplar1
from poplar.crypto.scheme import Kind, Scheme, random_rows
from poplar.engine.batch import LocalBatch
from poplar.local.workload import zipf_workload
from tests.interop.prio import CRATE, Peer

BITS = 256
CTX = b"bench"
KEY = os.urandom(32)
VDAF = Poplar1(BITS)
SCHEME = Scheme(Kind.POPLAR1, BITS)
BULK = 256  # reports in one call, about as many as go in one upload

PRIO_SHARD, SHARD_ONE, SHARD_BULK = "prio shard", "Poplar, one from Python", "Poplar, in bulk"
PRIO_VERIFY, VERIFY, KERNEL = "prio verify_init", "Poplar verify_init", "Poplar level kernel"
CACHES = {
    "prio Idpf::eval, RingBufferCache": "ring_buffer_cache",
    "prio Idpf::eval, HashMapCache": "hash_map_cache",
    "prio Idpf::eval, ideal cache": "ideal_cache",
}


def search(held: Counter[str], threshold: int) -> list[AggParam]:
    """The candidates on each level of a search over these strings, worked out in the clear."""
    numbers = {int(string, 16): count for string, count in held.items()}
    params, heavy = [], [0]
    for length in range(1, BITS + 1):
        prefixes = [parent << 1 | bit for parent in heavy for bit in (0, 1)]
        size, unused = (length + 7) // 8, -length % 8
        params.append(AggParam(length - 1, [(p << unused).to_bytes(size) for p in prefixes]))
        counts = Counter()
        for number, count in numbers.items():
            counts[number >> BITS - length] += count
        heavy = [prefix for prefix in prefixes if counts[prefix] >= threshold]
    return params


def shard_one(string: bytes, count: int) -> float:
    start = time.process_time()
    for _ in range(count):
        VDAF.shard(CTX, string, os.urandom(16))
    return (time.process_time() - start) / count


def shard(string: bytes, count: int):
    nonces = random_rows(count, 16)
    indices = np.tile(np.frombuffer(string, np.uint8), (count, 1))
    return nonces, *SCHEME.shard(CTX, indices, nonces)


def shard_bulk(string: bytes, count: int) -> float:
    calls = -(-count // BULK)
    start = time.process_time()
    for _ in range(calls):
        shard(string, BULK)
    return (time.process_time() - start) / (calls * BULK)


def verify_init(string: bytes, params: list[AggParam]) -> float:
    nonce = os.urandom(16)
    public, inputs = VDAF.shard(CTX, string, nonce)
    start = time.process_time()
    for param in params:
        VDAF.verify_init(KEY, CTX, 0, param, nonce, public, inputs[0])
    return time.process_time() - start


def kernel(string: bytes, params: list[AggParam], reports: int) -> float:
    """One aggregator's seconds for one report: both rounds and the aggregate share."""
    nonces, public, *inputs = shard(string, reports)
    with ExitStack() as stack:
        leader, helper = sides = [
            stack.enter_context(closing(LocalBatch(SCHEME, agg_id, KEY, CTX))) for agg_id in (0, 1)
        ]
        for side, own in zip(sides, inputs, strict=True):
            side.add(nonces, public, own)
            side.seal()
        start = time.process_time()
        for param in params:
            first = leader.sketch(param), helper.sketch(param)
            second = leader.check(first[1]), helper.check(first[0])
            shares = leader.finish(leader.judge(second[1])), helper.finish(helper.judge(second[0]))
        seconds = time.process_time() - start
    counts = VDAF.unshard(params[-1], list(shares), reports)
    assert counts[params[-1].prefixes.index(string)] == sum(counts) == reports
    return seconds / (2 * reports)


def best(contenders: dict[str, Callable[[], float]], rounds: int, scale: float) -> dict[str, float]:
    runs = [[run() for run in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, (np.min(runs, axis=0) * scale).tolist(), strict=True))


def measure(prio: Peer, rounds: int, shards: int, reports: int) -> dict:
    held = zipf_workload(400_000, BITS)
    params = search(held, 400)
    string = bytes.fromhex(held.most_common(1)[0][0])
    evaluations = sum(len(param.prefixes) for param in params)
    encoded = [param.encode() for param in params]
    theirs = partial(prio.time_levels, bits=BITS, measurement=string, params=encoded)

    sharding = {
        PRIO_SHARD: lambda: prio.time_shard(bits=BITS, count=shards) / shards,
        SHARD_ONE: partial(shard_one, string, shards),
        SHARD_BULK: partial(shard_bulk, string, shards),
    }
    evaluating = {
        PRIO_VERIFY: partial(theirs, path="verify_init"),
        VERIFY: partial(verify_init, string, params),
        **{name: partial(theirs, path=path) for name, path in CACHES.items()},
        KERNEL: partial(kernel, string, params, reports),
    }
    made, evaluated = best(sharding, 3 * rounds, 1e6), best(evaluating, rounds, 1e9 / evaluations)
    packages = tomllib.loads((CRATE / "Cargo.lock").read_text())["package"]
    return {
        "prio": next(package["version"] for package in packages if package["name"] == "prio"),
        "evaluations_per_report": evaluations,
        "us_per_report": made,
        "ns_per_evaluation": evaluated,
        "times_faster": {
            "shard_one": made[PRIO_SHARD] / made[SHARD_ONE],
            "shard_bulk": made[PRIO_SHARD] / made[SHARD_BULK],
            "verify_init": evaluated[PRIO_VERIFY] / evaluated[VERIFY],
            "kernel_over_verify_init": evaluated[PRIO_VERIFY] / evaluated[KERNEL],
            "kernel_over_best_cache": min(evaluated[name] for name in CACHES) / evaluated[KERNEL],
        },
    }


def plot(data: dict, path: Path) -> None:
    with figures.figure(path, 2, data["machine"], f"prio {data['prio']}; one core") as axes:
        panels = (
            ("us_per_report", "Making one 256-bit report", "µs per report", False),
            ("ns_per_evaluation", "Searching the tree", "ns per evaluation (log scale)", True),
        )
        for axis, (key, title, unit, log) in zip(axes, panels, strict=True):
            names, values = list(data[key]), list(data[key].values())
            colours = [figures.OURS if "Poplar" in name else figures.THEIRS for name in names]
            labels = [name.replace(", ", ",\n") for name in names]
            bars = axis.barh(labels, values, 0.65, color=colours, log=log)
            axis.bar_label(
                bars, [f"{v:,.0f}" if v >= 100 else f"{v:.1f}" for v in values], padding=3
            )
            axis.set(title=title, xlabel=unit, xlim=(int(log), max(values) * (8 if log else 1.2)))
            axis.invert_yaxis()
            axis.grid(False, axis="y")


def main() -> None:
    parser = figures.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--shards", type=int, default=2000, help="reports made in a round")
    parser.add_argument("--reports", type=int, default=4096, help="reports in the kernel's batch")
    options = parser.parse_args()
    with Peer() as prio:
        data = measure(prio, options.rounds, options.shards, options.reports)
    data["machine"] = figures.machine()

    for key, unit in (
        ("us_per_report", "µs per report"),
        ("ns_per_evaluation", "ns per evaluation"),
    ):
        for name, value in data[key].items():
            print(f"{name:36}{value:12,.1f} {unit}")
    for name, ratio in data["times_faster"].items():
        print(f"{name:36}{ratio:12,.1f} times as fast")
    data["targets"] = [
        common.verdict(name, data["times_faster"][name], at_least=target)
        for name, target in (("shard_one", 3), ("shard_bulk", 8))
    ]
    common.write_json(options.json, data)
    if options.plots:
        plot(data, options.plots / f"peers.{options.format}")


if __name__ == "__main__":
    main()
