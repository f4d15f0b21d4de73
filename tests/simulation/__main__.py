"""A seeded simulation of both servers under faults: `python -m tests.simulation --runs 1000`."""

import argparse
import hashlib
import multiprocessing
import sys
from collections import Counter
from contextlib import ExitStack
from functools import partial

from tests.simulation.runs import KINDS, MOST_SECONDS, run
from tests.simulation.scenario import Scenario
from tests.simulation.year import Year

_COMMAND = "python -m tests.simulation"
# A simulated server that is killed closes no files, so they stay open until the real process ends.
_RUNS_PER_PROCESS = 100


def parse():
    parser = argparse.ArgumentParser(prog=_COMMAND, description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="how many seeds to run")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--windows",
        type=int,
        help="make each run a long one, of three tasks through so many windows",
    )
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--trace", action="store_true", help="print every fault, request and log")
    parser.add_argument("--keep-going", action="store_true", help="do not stop at a failure")
    parser.add_argument(
        "--reach-all",
        action="store_true",
        help="fail unless the runs reach every kind of fault and outcome",
    )
    options = parser.parse_args()
    if min(options.runs, options.processes) < 1:
        parser.error("--runs and --processes must be at least 1")
    return options


def main():
    options = parse()
    seeds = range(options.seed, options.seed + options.runs)
    reached, digest = Counter(), hashlib.sha256()
    command = _COMMAND + (f" --windows {options.windows}" if options.windows else "")
    story = partial(Year, windows=options.windows) if options.windows else Scenario
    limit = MOST_SECONDS + (options.windows or 0)
    run_seed = partial(run, story=story, keep_trace=options.trace, most_seconds=limit)
    runs = failures = seconds = 0
    with ExitStack() as stack:
        each = map
        if options.processes > 1 or options.runs > _RUNS_PER_PROCESS:
            pool = multiprocessing.Pool(options.processes, maxtasksperchild=_RUNS_PER_PROCESS)
            each = stack.enter_context(pool).imap
        for outcome in each(run_seed, seeds):
            runs, seconds = runs + 1, seconds + outcome.seconds
            reached += outcome.reached
            digest.update(outcome.digest.encode())
            for line in outcome.lines:
                print(line)
            if outcome.failure:
                failures += 1
                print(f"seed {outcome.seed} fails: {outcome.failure}")
                print(f"repeat it with: {command} --seed {outcome.seed} --trace", flush=True)
            if failures and not options.keep_going:
                break
    if runs > 1 or options.windows:
        for kind in sorted(reached.keys() | (set() if options.windows else KINDS)):
            print(f"{reached[kind]:9,}  {kind}")
    print(f"{runs:,} runs, {failures:,} failed, {1000 * seconds / runs:.0f} ms of CPU time each")
    print(f"digest of the traces: {digest.hexdigest()[:16]}")
    if options.reach_all and not failures and (unreached := KINDS - reached.keys()):
        return f"never reached: {', '.join(sorted(unreached))}"
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
