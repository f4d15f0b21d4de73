"""How many holders a string needs under noise, in the paper's search and in the gentle one.

It runs the real searches on plain counts: a million clients, Zipf 1.03 over the OpenDNS names of up
to 31 bytes, at (1.22, 2^-40) and each search's lowest threshold. The gentle searches are those of
new tasks, blanks included. Memory alone is measured on real reports.
"""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench import figures, names, stride_memory
from bench.common import verdict, write_json
from poplar.local.plan import plan
from poplar.privacy.calibration import Privacy
from poplar.queries.heavy_hitters import HeavyHitters
from poplar.queries.kinds import make_query, new_query
from poplar.queries.query import MAX_STRIDE
from poplar.queries.result import Result
from poplar.queries.steps import Outcome
from poplar.queries.threshold import Threshold
from poplar.task import dap

CLIENTS = 1_000_000
MAX_BYTES = 31
PRIVACY = Privacy(1.22, 2**-40)
AUTO = Threshold.parse("auto")
CODED_SHARE = "1.5%"
# The recall at some number of holders is that of the strings with up to this share fewer.
WINDOW = 0.05
HOLDERS = range(80, 2501, 5)


def papers(stride: int) -> HeavyHitters:
    """The search of `--compatible`, at the lowest threshold that it takes."""
    query = make_query(threshold=Threshold.parse(1), privacy=PRIVACY, stride=stride)
    return replace(query, threshold=Threshold.parse(query.mechanism(CLIENTS).error + 1))


def measure(query: HeavyHitters, tallies: list[Counter[str]]) -> dict:
    holders, found, misses, strangers, candidates = [], [], [], 0, 0
    for seed, tally in enumerate(tallies):
        hits, forecast = query.simulate(tally, seed)
        result = Result.of(query, Outcome(hits, CLIENTS, 0, 0, []), {})
        counts = (result.labelled(tally) if query.needs_dictionary else result).counts
        holders += tally.values()
        found += [value in counts for value in tally]
        misses += [count - tally[value] for value, count in counts.items()]
        strangers += len(counts.keys() - tally.keys())
        candidates += sum(forecast.widths)
    holders, found = np.array(holders), np.array(found)
    near = {n: found[(holders <= n) & (holders >= (1 - WINDOW) * n)] for n in HOLDERS}
    recall = {n: float(some.mean()) for n, some in near.items() if len(some)}
    return {
        "stride": query.stride,
        "threshold": query.cutoff(CLIENTS),
        "found": len(misses) / len(tallies),
        "holders_for_90": min((n for n in recall if recall[n] >= 0.9), default=None),
        "rms_error": float(np.sqrt(np.mean(np.square(misses)))),
        "never_held": strangers,
        "candidates": candidates // len(tallies),
        "upload": dap.encoded_size(
            query.scheme.public_share_size, query.scheme.input_share_size, 2
        ),
        "recall": recall,
    }


def coded(runs: int) -> dict:
    """Strings of a kilobyte that 1.5% of the clients hold, under two thresholds.

    Any unbiased count passes half of the time at the threshold itself. So that threshold is judged
    by how many of its heavy hashes are decoded, and the recall at 1.5% by `auto`, which is lower.
    """
    source, holders = random.Random(0), Threshold.parse(CODED_SHARE).resolve(CLIENTS)
    strings = {source.randbytes(512).hex() for _ in range(CLIENTS // holders)}
    tally = Counter(dict.fromkeys(strings, holders))
    tally[""] = CLIENTS - tally.total()
    figures = {}
    for name in (CODED_SHARE, "auto"):
        query = new_query(
            threshold=Threshold.parse(name), privacy=PRIVACY, long_strings="coded", max_bytes=1024
        )
        hits = [hit for seed in range(runs) for hit in query.simulate(tally, seed)[0]]
        recovered = sum(hit.value in strings for hit in hits)
        figures[name] = {
            "threshold": query.cutoff(CLIENTS),
            "refusal": plan(query, CLIENTS).cost.noise.refusal,
            "recall": recovered / (runs * len(strings)),
            "decoded": recovered / len(hits),
        }
    print(f"Coded, 1 KB with {holders:,} holders: {figures}", flush=True)
    return figures


def lengthened(tally: Counter[str]) -> Counter[str]:
    """Each name repeated, from once to 512 times."""
    return Counter({name * 2 ** (len(name) % 10): count for name, count in tally.items()})


def memory() -> list[dict]:
    """The verdicts on an aggregator's memory, in real runs."""
    limit, peak = stride_memory.LIMIT, stride_memory.peak
    verdicts = [verdict("Memory without a limit / the limit", peak(1, None) / limit, at_least=2)]
    for stride in range(1, MAX_STRIDE + 1):
        share = peak(stride, limit) / limit
        verdicts.append(verdict(f"Memory at stride {stride} / --memory", share, at_most=1))
    return verdicts


def plot(searches: dict[str, dict], path: Path) -> None:
    note = "Simulated: a million clients, Zipf 1.03 over the OpenDNS names, 31 bytes, (1.22, 2^-40)"
    with figures.figure(path, 1, note) as (axis,):
        for label, search in searches.items():
            colour = figures.OURS if label.startswith("Gentle") else figures.THEIRS
            colour = figures.THIRD if label.endswith("hash") else colour
            shares = [100 * share for share in search["recall"].values()]
            style = "--" if search["stride"] == 8 else "-"
            axis.plot(list(search["recall"]), shares, style, color=colour, label=label)
        axis.set(xscale="log", title="Strings found under noise", xlabel="Holders", ylabel="%")
        ticks = [100, 200, 300, 500, 1000, 2000]
        axis.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axis.minorticks_off()
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def main() -> None:
    parser = figures.parser(__doc__)
    names.add_domains_option(parser)
    parser.add_argument("--runs", type=int, default=20, help="batches for each search")
    parser.add_argument("--no-memory", action="store_true", help="leave out the real runs")
    args = parser.parse_args()
    ranked = names.domains(args.domains, MAX_BYTES)
    tallies = [names.held(ranked, CLIENTS, seed) for seed in range(args.runs)]
    queries = {
        "Gentle, hash": new_query(threshold=AUTO, privacy=PRIVACY, long_strings="hash"),
        "Gentle": new_query(threshold=AUTO, privacy=PRIVACY),
        "Gentle, stride 8": new_query(threshold=AUTO, privacy=PRIVACY, stride=8),
        "The paper's": papers(1),
        "The paper's, stride 8": papers(8),
    }
    searches = {}
    for label, query in queries.items():
        held = list(map(lengthened, tallies)) if query.needs_dictionary else tallies
        searches[label] = search = measure(query, held)
        print(f"{label}:", {k: v for k, v in search.items() if k != "recall"}, flush=True)
    long = coded(max(1, args.runs // 10))

    verdicts = []
    for label, holders in (("Gentle", 350), ("Gentle, stride 8", 275), ("Gentle, hash", 175)):
        search = searches[label]
        verdicts += [
            verdict(f"{label}: recall at {holders}", search["recall"][holders], at_least=0.9),
            verdict(f"{label}: rms error", search["rms_error"], at_most=20),
            verdict(f"{label}: strings that nobody held", search["never_held"], at_most=0),
        ]
    verdicts += [
        verdict(
            "Gentle, hash: bytes of an upload", searches["Gentle, hash"]["upload"], at_most=5000
        ),
        verdict("Coded: plan accepts 1.5%", long[CODED_SHARE]["refusal"] is None, at_least=1),
        verdict("Coded: heavy hashes decoded at 1.5%", long[CODED_SHARE]["decoded"], at_least=0.9),
        verdict("Coded: recall of 1.5% under auto", long["auto"]["recall"], at_least=0.9),
        *([] if args.no_memory else memory()),
    ]
    if args.plots:
        plot(searches, args.plots / f"recall.{args.format}")
    write_json(args.json, {"runs": args.runs, **searches, "coded": long, "verdicts": verdicts})


if __name__ == "__main__":
    main()
