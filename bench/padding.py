"""What protocol 2 and skipping the padding save on real strings, in 63 bytes at 0.1%.

Each figure is both aggregators' processor time, against that of protocol 1 without skipping.
Every run is checked against a plain count.
"""

import argparse
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bench import names
from bench.common import verdict, write_json
from poplar.local import run as local
from poplar.queries.kinds import new_query
from poplar.queries.result import Result
from poplar.queries.threshold import Threshold

MAX_BYTES = 63
# The protocol and the padding. The first is the baseline, and the last the default.
SETTINGS = {
    "protocol 1": (1, None),
    "protocol 2": (2, None),
    "protocol 2, skipping": (2, "skip"),
}


def timed(job: local.Job, protocol: int) -> tuple[float, Result]:
    """The processor time to aggregate, without that of making the reports."""
    marks = []

    def progress(stage: str, fraction: float) -> None:
        if stage == "aggregate":
            marks.append(time.process_time())

    result = local.run(job, progress=progress, protocol=protocol)
    return marks[-1] - marks[0], result


def compare(name: str, tally: Counter[str], repeats: int) -> dict:
    query = new_query(threshold=Threshold.parse("0.1%"), max_bytes=MAX_BYTES)
    cutoff = query.cutoff(tally.total())
    expected = {value: count for value, count in tally.items() if count >= cutoff}
    runs = {label: [] for label in SETTINGS}
    for _ in range(repeats):
        for label, (protocol, padding) in SETTINGS.items():
            seconds, result = timed(local.Job(replace(query, padding=padding), tally), protocol)
            if result.counts != expected:
                sys.exit(f"{name}, {label}: the result differs from a plain count")
            runs[label].append((seconds, result))
    figures = {}
    for label, results in runs.items():
        seconds, best = min(results, key=lambda run: run[0])
        speedup = figures["protocol 1"]["seconds"] / seconds if figures else 1.0
        figures[label] = {"seconds": seconds, "levels": len(best.levels), "speedup": speedup}
        print(
            f"{name}, {label}: {len(best.levels)} levels, {best.evaluations:,} evaluations, "
            f"{seconds:.2f} s, {speedup:.2f} times as fast",
            flush=True,
        )
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--words", type=Path, default=Path("/usr/share/dict/words"), metavar="FILE")
    names.add_domains_option(parser)
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    lists = {"words": names.words(args.words), "domains": names.domains(args.domains, MAX_BYTES)}
    figures = {
        name: compare(name, names.held(ranked, args.clients), args.repeats)
        for name, ranked in lists.items()
    }
    speedup = figures["words"]["protocol 2, skipping"]["speedup"]
    target = verdict("English words, times as fast", speedup, at_least=5)
    write_json(args.json, {"clients": args.clients, **figures, "verdicts": [target]})


if __name__ == "__main__":
    main()
