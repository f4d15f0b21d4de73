"""Draws the history page from simulated results, and times that: `python -m bench.history FILE`.

No protocol runs. Each day's counts are drawn from made-up shares, with noise of the stated size.
docs/history.png is the top of this page.
"""

import argparse
import io
import time
from contextlib import redirect_stdout
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import numpy as np

from poplar.cli.output.forms import Output
from poplar.cli.output.history import forms
from poplar.client.fetcher import BatchStatus, History, Status
from poplar.queries.kinds import make_query
from poplar.queries.result import Result, Window
from poplar.queries.steps import Hit
from poplar.task.task import Task
from poplar.task.windows import DAY, Windows

LAST_DAY, DAYS, STRINGS = 20_800, 400, 500
REPORTS, THRESHOLD, DEVIATION, ERROR = 1_000_000, 220, 10, 84
NOISE = {"epsilon": 1.22, "delta": 2**-40, "noise": "gaussian", "scale": 30.0, "error": ERROR}
HOSTS = ["www", "mail", "shop", "video", "maps", "login", "news", "cdn", "pay", "docs", "chat"]
TREES = ["alder", "aspen", "birch", "cedar", "elm", "fir", "hazel", "larch", "maple", "oak", "yew"]
PLACES = ["", "bank", "field", "grove", "hill", "lane", "mill", "park", "wood"]


def window(first: int, until: int) -> Window:
    start, end = (datetime.fromtimestamp(day * DAY, UTC) for day in (first, until))
    return {"start": f"{start:%Y-%m-%dT%H:%M:%SZ}", "end": f"{end:%Y-%m-%dT%H:%M:%SZ}"}


def shares(random: np.random.Generator, days: int, strings: int) -> np.ndarray:
    """Zipf's law with drift and a weekly rhythm. At the end some strings surge, come and go."""
    drift = random.normal(0, 0.012, (days, strings)).cumsum(axis=0)
    weekend = (np.arange(days)[:, None] % 7 < 2) * random.normal(0, 0.08, strings)
    table = 0.11 / np.arange(1, strings + 1) * np.exp(drift - drift[-1] + weekend)
    table[-5:, [6, 30]] *= np.linspace(1.1, 2.6, 5)[:, None]
    table[-2:, [11, 70, 140]] *= [[1.3], [1.9]]
    table[:-1, [4, 45, 120]] = table[-1, [8, 60]] = 0
    table[: days // 2, 2] = 0
    return table


def simulate(days: int, strings: int) -> History:
    random = np.random.default_rng(1)
    names = [f"{h}.{t}{p}.example" for h, t, p in product(HOSTS, TREES, PLACES)]
    names = random.permutation(names)[: strings + strings // 4].tolist()
    results, without = [], []
    for day, row in enumerate(shares(random, days, len(names))):
        left, first = days - day, LAST_DAY - days + day
        if left == 17:
            span = window(first, first + 1)
            without.append(BatchStatus(day + 1, "aborted", 0, 0, 0, False, "", window=span))
        if left in (17, 60, 61) or 150 < left < 158:
            continue
        reports = int(REPORTS * (0.7 + 0.3 * day / days) * (0.85 if day % 7 < 2 else 1))
        counts = random.poisson(row * reports) + random.normal(0, DEVIATION, len(row)).astype(int)
        rows = zip(names, counts.tolist(), strict=True)
        hits = [Hit(name, count) for name, count in rows if count >= THRESHOLD]
        hits.sort(key=lambda hit: (-hit.count, hit.value))
        noise = NOISE | {"band": [THRESHOLD - ERROR, THRESHOLD + ERROR]}
        span = window(first - 2 * (left == 59), first + 1)
        result = hits, reports, 0, THRESHOLD, 256, "simulated data", 0, {}, None, noise, []
        results.append(Result(*result, batch=day + 1, window=span))
    return History(results, without, Status(0, 0, 100, None, []))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    options = parser.parse_args()
    history, urls = simulate(DAYS, STRINGS), ("https://a.test", "https://b.test")
    query = make_query(hidden=True)
    task = Task(*urls, query, bytes(32), time_precision=DAY, windows=Windows(DAY, 0))
    began = time.process_time()
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")):
        forms.show(Output(html=options.page), history, task)
    seconds, size = time.process_time() - began, options.page.stat().st_size
    print(f"{len(history.results)} results: {size / 1e6:.1f} MB in {seconds:.1f} s of CPU")


if __name__ == "__main__":
    main()
