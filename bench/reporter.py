"""Times the Reporter's `record`, and how long it holds up an exit: python -m bench.reporter

The servers take connections and never answer, which is the worst case for both.
"""

import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import poplar
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.task import files
from poplar.task.windows import DAY, Windows

CALLS = 1000
RECORD_TARGET, EXIT_TARGET = 1e-3, 2.0  # seconds

# Exit handlers run in reverse order, so this one runs after the Reporter's.
PROGRAM = """
import atexit, sys, time
atexit.register(lambda: print(time.monotonic() - ended))
import poplar
poplar.Reporter(*sys.argv[1:]).record("example.org")
ended = time.monotonic()
"""


def time_record(task: Path, folder: Path, pause: float) -> list[float]:
    reporter, seconds = poplar.Reporter(task, folder), []
    for number in range(CALLS):
        start = time.perf_counter()
        reporter.record(f"{number}.example.org", by={"country": "DE"})
        seconds.append(time.perf_counter() - start)
        if pause:
            time.sleep(pause)
    reporter.close()
    return sorted(seconds)


def main() -> None:
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as silent:
        folder, url = Path(name), f"http://127.0.0.1:{silent.getsockname()[1]}"
        query = new_query(threshold=Threshold.parse(2), by=("country:2",))
        urls = {role: f"{url}/{role}" for role in ("leader", "helper")}
        files.create(folder, query=query, windows=Windows(DAY, DAY), per_client=100, **urls)
        task, met = folder / "task.toml", True
        for label, pause in (("in a burst", 0), ("2 ms apart", 0.002)):
            seconds = time_record(task, folder / label, pause)
            median, tail = statistics.median(seconds), seconds[CALLS * 99 // 100]
            met &= tail <= RECORD_TARGET
            print(
                f"record, {label}: median {median * 1e6:.0f} µs, 99th percentile "
                f"{tail * 1e6:.0f} µs (target {RECORD_TARGET * 1e6:.0f}), "
                f"slowest {seconds[-1] * 1e6:.0f} µs"
            )
        wait = float(
            subprocess.check_output([sys.executable, "-c", PROGRAM, task, folder / "exit"])
        )
        print(f"exit: {wait:.2f} s (target {EXIT_TARGET:.0f})")
    sys.exit(0 if met and wait <= EXIT_TARGET else "a target was missed")


if __name__ == "__main__":
    main()
