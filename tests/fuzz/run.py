"""Runs the fuzzers one after another. `make fuzz` calls this: see docs/fuzzing.md."""

import argparse
import base64
import hashlib
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.fuzz import support

KEPT_BYTES = 24_000  # of each target's corpus


def command(name, folder):
    program = [sys.executable, "-m", "tests.fuzz.engine", name, folder / "faults" / name]
    return [
        *([folder / "core"] if name == "core" else program),
        f"-artifact_prefix={folder / 'faults' / name}/",
        f"-max_len={support.MAX_INPUT}",
        "-len_control=0",  # a run of minutes would never reach the size of a report
        "-entropic_scale_per_exec_time=1",  # or the few slow inputs take all the time
        "-rss_limit_mb=1024",
        "-timeout=60",
    ]


def fill(corpus, inputs):
    corpus.mkdir(parents=True, exist_ok=True)
    for data in inputs:
        (corpus / hashlib.sha1(data).hexdigest()).write_bytes(data)


def cpu_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def fuzz(name, folder, seconds):
    """Whether the target ran for its time without a fault."""
    corpus, faults, log = folder / "corpus" / name, folder / "faults" / name, folder / f"{name}.log"
    fill(corpus, [path.read_bytes() for path in support.faults(name)])
    if name != "core":
        fill(corpus, [*support.target(name).seeds(), *support.corpus(name)])
    # An earlier run's faults go into the corpus, so that each is found again until it is mended.
    fill(corpus, [path.read_bytes() for path in faults.glob("*")])
    shutil.rmtree(faults, ignore_errors=True)
    faults.mkdir(parents=True)
    before = cpu_seconds()
    with log.open("w") as output:
        arguments = [*command(name, folder), f"-max_total_time={seconds}", corpus]
        status = subprocess.run(arguments, stdout=output, stderr=output).returncode
    done = re.search(r"#(\d+)\s+DONE\s+cov: (\d+)", log.read_text(errors="replace"))
    work = f"{int(done[1]):,} inputs, {int(done[2]):,} edges" if done else "stopped early"
    found = sorted(path for path in faults.iterdir() if not path.name.startswith("slow-unit"))
    print(f"{name}: {work}, {cpu_seconds() - before:.0f} s of CPU, {len(found)} faults ({log})")
    for path in found:
        print(f"  {path}")
    return bool(done) and not status and not found


def keep(name, folder):
    """Store the shortest inputs that reach an edge which the seeds and the faults do not."""
    with tempfile.TemporaryDirectory() as temporary:
        merged = Path(temporary)
        known = {*support.target(name).seeds(), *map(Path.read_bytes, support.faults(name))}
        fill(merged, known)
        flags = ["-merge=1", "-use_counters=0", merged, folder / "corpus" / name]
        subprocess.run([*command(name, folder), *flags], capture_output=True, check=True)
        inputs = {path.read_bytes() for path in merged.iterdir()} - known
    lines, size = [], 0
    for data in sorted(inputs, key=lambda data: (len(data), data)):
        if (size := size + len(data)) <= KEPT_BYTES:
            lines.append(base64.b64encode(data) + b"\n")
    support.corpus_file(name).write_bytes(b"".join(lines))
    print(f"{name}: kept {len(lines)} of {len(inputs)} inputs")


def main():
    everything = ["core", *support.TARGETS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", action="store_true", help="renew tests/fuzz/corpus afterwards")
    parser.add_argument("folder", type=Path)
    parser.add_argument("seconds", type=int, help="for each target")
    parser.add_argument("targets", nargs="*", default=everything)
    options = parser.parse_args()
    if unknown := set(options.targets) - set(everything):
        parser.error(f"there is no target {min(unknown)}: choose from {', '.join(everything)}")
    if options.seconds < 1:
        parser.error("the time must be at least 1 second")
    sys.stdout.reconfigure(line_buffering=True)
    clean = True
    for name in options.targets:
        if not fuzz(name, options.folder, options.seconds):
            clean = False
        elif options.keep and name != "core":
            keep(name, options.folder)
    sys.exit(not clean)


if __name__ == "__main__":
    main()
