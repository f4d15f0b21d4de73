"""Builds and runs the C microbenchmarks, and prints the floor: python -m bench.micro"""

import argparse
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench.common import ROOT, machine, write_json

BINARY = ROOT / "build" / "bench" / "micro"
FLAGS = ["-std=c11", "-O2", "-fPIC", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror"]


def _build() -> None:
    sources = [*(ROOT / "csrc").rglob("*.[ch]"), *(ROOT / "bench").glob("*.[ch]")]
    if BINARY.exists() and all(s.stat().st_mtime < BINARY.stat().st_mtime for s in sources):
        return
    BINARY.parent.mkdir(parents=True, exist_ok=True)
    compiler = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS]
    inputs = [ROOT / "bench" / "micro.c", *(ROOT / "csrc").glob("*.c")]
    for backend in (ROOT / "csrc" / "backend").glob("*.c"):
        inputs.append(BINARY.with_name(backend.stem + ".o"))
        source = [f'-DBACKEND_SOURCE="{backend}"', ROOT / "bench" / "probes.c"]
        subprocess.run([*compiler, *source, "-c", "-o", inputs[-1]], check=True)
    subprocess.run([*compiler, *inputs, "-o", BINARY], check=True)


def _measure(*arguments: str) -> dict[str, dict[str, float]]:
    """Nanoseconds, by back end and by name."""
    _build()
    figures: dict[str, dict[str, float]] = {}
    for line in subprocess.check_output([BINARY, *arguments], text=True).splitlines():
        backend, name, nanoseconds = line.split("\t")
        figures.setdefault(backend, {})[name] = float(nanoseconds)
    return figures


def _floor(figures: dict[str, float], protocol: int = 2) -> float:
    """Protocol 1 also draws one word of Keccak for each evaluation."""
    return 2.5 * figures["AES block"] + (protocol == 1) * figures["Keccak permutation"] / 21


def floors() -> dict[str, float]:
    """For each back end, the nanoseconds of AES in one evaluation: protocol 2's floor."""
    return {backend: _floor(figures) for backend, figures in _measure("floor").items()}


def sustained_floor(backend: str) -> float:
    """The mean floor with two cores at work. On a shared host it is well above the best."""
    _build()
    with ThreadPoolExecutor(2) as pool:
        cores = [pool.submit(_measure, "sustain", backend) for _ in range(2)]
    return sum(_floor(core.result()[backend]) for core in cores) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path)
    parser.add_argument("--backend", help="measure only this one")
    arguments = parser.parse_args()
    figures = _measure("all", *filter(None, [arguments.backend]))
    print(machine(), "- nanoseconds on one core, for 256-bit reports\n")
    for name, value in figures["scalar"].items():
        print(f"{name:<32}{value:>12,.2f}")
    backends = {name: found for name, found in figures.items() if name != "scalar"}
    for found in backends.values():
        wide = {protocol: found[f"protocol {protocol}, 200 candidates"] for protocol in (1, 2)}
        for protocol, cost in wide.items():
            found[f"protocol {protocol}, floor"] = _floor(found, protocol)
            found[f"protocol {protocol}, 200 / floor"] = cost / _floor(found, protocol)
        found["protocol 1 / 2, 200 candidates"] = wide[1] / wide[2]
    print("\n" + " " * 32 + "".join(f"{name:>12}" for name in backends))
    for row in next(iter(backends.values())):
        print(f"{row:<32}" + "".join(f"{found[row]:>12,.2f}" for found in backends.values()))
    print("\nThe protocols' rows are for one evaluation: one report on one candidate.")
    print("The floor is 2.5 AES blocks, and in protocol 1 also 1/21 of a Keccak permutation.")
    write_json(arguments.json, figures)


if __name__ == "__main__":
    main()
