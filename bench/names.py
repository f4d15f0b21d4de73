"""Real strings for the benchmarks, and clients that hold them by Zipf's law.

The words are those of Debian's package wamerican (SCOWL, by Kevin Atkinson). The domains are
OpenDNS's public-domain list of the top 10,000, from github.com/opendns/public-domain-lists.
"""

import argparse
import random
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from poplar.local.workload import EXPONENT, STRINGS


def add_domains_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--domains", type=Path, required=True, metavar="FILE", help="opendns-top-domains.txt"
    )


def domains(path: Path, max_bytes: int) -> list[str]:
    """Those that fit, in the list's own order of popularity."""
    if not path.exists():
        sys.exit(
            "give --domains the file opendns-top-domains.txt, from "
            "github.com/opendns/public-domain-lists"
        )
    return [name for name in path.read_text().split() if len(name) <= max_bytes]


def words(path: Path) -> list[str]:
    """A sample in random order. Common words are shorter, so this favours skipping less."""
    if not path.exists():
        sys.exit("install Debian's package wamerican, or give --words a file of words")
    every = sorted(set(path.read_text("utf-8").split()))
    return random.Random(0).sample(every, min(STRINGS, len(every)))


def held(ranked: list[str], clients: int, seed: int = 0) -> Counter[str]:
    """How many clients hold each string."""
    weights = np.arange(1, len(ranked) + 1) ** -EXPONENT
    counts = np.random.default_rng(seed).multinomial(clients, weights / weights.sum())
    return +Counter(dict(zip(ranked, counts.tolist(), strict=True)))
