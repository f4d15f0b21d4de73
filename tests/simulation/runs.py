"""Runs one seed, and says what came of it."""

import gc
import hashlib
import os
import signal
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tests.simulation import edges, witness
from tests.simulation.machine import FAULTS
from tests.simulation.network import LINKS, MISHAPS
from tests.simulation.tasks import SETTINGS
from tests.simulation.world import Broken, World

MOST_SECONDS = 20  # of the processor's time, for one run

# Every kind of fault and outcome that runs must reach, or the simulation has gone blind to it.
KINDS = {
    *(f"task {name}" for name in SETTINGS),
    *("protocol 1", "protocol 2", "stalled thread", "the servers are parted"),
    *(f"{link}: {m} {kind}" for link in LINKS for m in MISHAPS for kind in ("request", "answer")),
    *(f"{side}: {fault}" for side in ("leader", "helper") for fault in (*FAULTS, "outage")),
    *(f"{party}: wrong clock" for party in ("leader", "helper", "client", "collector")),
    *(f"{fault} between a write and its sync" for fault in ("kill", "power cut")),
    *("power cut loses writes", "power cut loses changes to a folder"),
    *("no room for SQLite's write", "no room for a file's write", "collection on a crowded disk"),
    *("upload refused: outdated_config", "upload refused: report_too_early"),
    *("upload repeated", "upload in doubt"),
    *("the leader repeats a step", "the helper repeats a step"),
    *("result of the largest batch", "result under another number of the helper's"),
    *("batch done", "result with strings", "result with rejected", "result with dropped"),
    *(
        f"batch {end} for {cause}"
        for end in ("aborted", "refused")
        for cause in ("its reports", "the collector")
    ),
    *("upload refused: report_dropped", "result of several windows", "small window left out"),
    *("result that skipped padding", "result with blanks", "results expired"),
    *("cure: abort", "cure: collect --accept-dropped"),
} - {"collector to leader: flipped request"}  # Those have no body.


class Outcome(NamedTuple):
    """`digest` covers the whole trace, which is among the `lines` only if it was asked for."""

    seed: int
    failure: str | None
    reached: Counter
    digest: str
    lines: list[str]
    seconds: float


def run(seed, story, keep_trace=False, most_seconds=MOST_SECONDS):
    """`story` makes a Deployment from a world and a folder."""
    edges.install()
    witness.watch_stores()
    began = time.process_time()
    gc.collect(1 if seed % 50 else 2)
    world, failure = World(seed), None

    def give_up(*_):
        world.fail(error := Broken("the run never gives way"))
        raise error

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, most_seconds)
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="poplar-simulation-", dir=memory) as folder:
        try:
            story(world, Path(folder).resolve()).run()
        except Broken as error:
            cause = traceback.format_exception(error.__cause__) if error.__cause__ else []
            failure = "".join([f"{error}\n", *cause]).strip()
        except Exception as error:
            failure = "".join([f"{error!r}\n", *traceback.format_exception(error)]).strip()
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    failure = failure and failure.replace(folder, "")
    trace = [line.replace(folder, "") for line in world.trace]
    digest = hashlib.sha256("\n".join(trace).encode()).hexdigest()
    seconds = time.process_time() - began
    lines = trace * keep_trace + world.figures
    return Outcome(seed, failure, world.reached, digest, lines, seconds)
