"""What the benchmarks share: the machine's name, verdicts on targets, and JSON output."""

import json
import os
import platform
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent


def machine() -> str:
    """The CPU's name and the number of cores."""
    name = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists() and (found := re.search(r"model name\s*: (.*)", cpuinfo.read_text())):
        name = found[1]
    return f"{name}, {os.cpu_count()} cores"


def verdict(
    name: str, value: float, *, at_most: float | None = None, at_least: float | None = None
) -> dict[str, Any]:
    """Prints a figure beside its target, and returns both for the JSON file."""
    met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{'met   ' if met else 'MISSED'} {name}: {value:.3g} (target: {target})", flush=True)
    return {"name": name, "value": value, "target": target, "met": met}


def write_json(path: Path | None, figures: dict[str, Any]) -> None:
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"machine": machine(), **figures}, indent=2) + "\n")
