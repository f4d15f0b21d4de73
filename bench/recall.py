"""How many holders a string needs under noise, in the paper's search and in the gentle one.

It runs the real searches on plain counts: a million clients, Zipf 1.03 over the OpenDNS names of up
to 31 bytes, at (1.22, 2^-40) and each search's lowest threshold.
"""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench import figures, names
from bench.common import verdict, write_json
from poplar.local.plan import plan
from poplar.privacy.calibration import Privacy
from poplar.queries.heavy_hitters import HeavyHitters
from poplar.queries.kinds import make_query, new_query
from poplar.queries.threshold import Threshold

CLIENTS = 1_000_000
MAX_BYTES = 31
PRIVACY = Privacy(1.22, 2**-40)
AUTO = Threshold.parse("auto")
# The recall at some number of holders is that of the strings with up to this share fewer.
WINDOW = 0.05
HOLDERS = range(100, 2501, 5)


def papers(stride: int) -> HeavyHitters:
    """The search of `--compatible`, at the lowest threshold that it takes."""
    query = make_query(threshold=Threshold.parse(1), privacy=PRIVACY, stride=stride)
    return replace(query, threshold=Threshold.parse(query.mechanism(CLIENTS).error + 1))


def measure(query: HeavyHitters, tallies: list[Counter[str]]) -> dict:
    holders, found, misses, strangers, candidates = [], [], [], 0, 0
    for seed, tally in enumerate(tallies):
        hits, forecast = query.simulate(tally, seed)
        counts = {hit.value: hit.count for hit in hits}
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
        "recall": recall,
    }


def coded(runs: int) -> dict:
    """Strings of a kilobyte that have exactly the threshold's holders, at 1.5%, or a few more."""
    share = Threshold.parse("1.5%")
    query = new_query(threshold=share, privacy=PRIVACY, long_strings="coded", max_bytes=1024)
    source, cutoff = random.Random(0), query.cutoff(CLIENTS)
    strings = [source.randbytes(512).hex() for _ in range(CLIENTS // cutoff)]
    # At the threshold itself, any unbiased count passes half of the time.
    holders = query.holders_needed(CLIENTS, 0.99)
    figures = {"refusal": plan(query, CLIENTS).cost.noise.refusal, "holders": holders}
    for name, count in (("at_threshold", cutoff), ("just_above", holders)):
        tally = Counter(dict.fromkeys(strings[: CLIENTS // count], count))
        tally[""] = CLIENTS - tally.total()
        hits = [hit for seed in range(runs) for hit in query.simulate(tally, seed)[0] if hit.value]
        recovered = sum(hit.value in tally for hit in hits)
        figures[name] = {"recall": recovered / (runs * (len(tally) - 1))}
        figures[name]["decoded"] = recovered / len(hits)
    print(f"coded, 1 KB at a threshold of {cutoff:,}: {figures}", flush=True)
    return figures


def plot(searches: dict[str, dict], path: Path) -> None:
    note = "Simulated: a million clients, Zipf 1.03 over the OpenDNS names, 31 bytes, (1.22, 2^-40)"
    with figures.figure(path, 1, note) as (axis,):
        for label, search in searches.items():
            colour = figures.OURS if label.startswith("Gentle") else figures.THEIRS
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
    args = parser.parse_args()
    ranked = names.domains(args.domains, MAX_BYTES)
    tallies = [names.held(ranked, CLIENTS, seed) for seed in range(args.runs)]
    queries = {
        "Gentle": new_query(threshold=AUTO, privacy=PRIVACY),
        "Gentle, stride 8": new_query(threshold=AUTO, privacy=PRIVACY, stride=8),
        "The paper's": papers(1),
        "The paper's, stride 8": papers(8),
    }
    searches = {}
    for label, query in queries.items():
        searches[label] = search = measure(query, tallies)
        print(f"{label}:", {k: v for k, v in search.items() if k != "recall"}, flush=True)
    long = coded(max(1, args.runs // 10))

    verdicts = []
    for label, holders in (("Gentle", 350), ("Gentle, stride 8", 275)):
        search = searches[label]
        verdicts += [
            verdict(f"{label}: recall at {holders}", search["recall"][holders], at_least=0.9),
            verdict(f"{label}: rms error", search["rms_error"], at_most=20),
            verdict(f"{label}: strings that nobody held", search["never_held"], at_most=0),
        ]
    verdicts += [
        verdict("Coded: plan accepts 1.5%", long["refusal"] is None, at_least=1),
        verdict("Coded: heavy hashes decoded", long["at_threshold"]["decoded"], at_least=0.9),
        verdict(
            f"Coded: recall at {long['holders']:,}", long["just_above"]["recall"], at_least=0.9
        ),
    ]
    if args.plots:
        plot(searches, args.plots / f"recall.{args.format}")
    write_json(args.json, {"runs": args.runs, **searches, "coded": long, "verdicts": verdicts})


if __name__ == "__main__":
    main()
