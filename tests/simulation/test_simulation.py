"""The quick set. It runs in processes of its own, since it replaces their clock and sockets."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def simulate(*arguments, before="", module="tests.simulation"):
    program = f"{before}\nimport runpy; runpy.run_module({module!r}, run_name='__main__')"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def passes(*arguments, **keywords):
    run = simulate(*arguments, **keywords)
    assert (run.returncode, run.stderr) == (0, ""), run.stdout + run.stderr


def test_the_promises_hold_under_faults():
    passes("--runs", 25)


def test_three_tasks_run_through_many_windows():
    passes("--windows", 16)


def test_the_scripted_runs_pass():
    passes(module="tests.simulation.stories")


@pytest.mark.slow
def test_the_promises_hold_for_more_seeds():
    passes("--seed", 25, "--runs", 125)


def test_a_failure_prints_a_command_that_repeats_it():
    # The disk takes no sync of a file, so this failure also shows that power cuts lose writes.
    fault = "from tests.simulation.disk import Disk; Disk.synced = lambda *_: None"
    first = simulate("--seed", 7, "--runs", 5, before=fault)
    assert first.returncode == 1
    failure = re.search(r"seed \d+ fails: .*", first.stdout)[0]
    command = re.search(r"python -m tests.simulation (.*)", first.stdout)[1]
    assert failure in simulate(*command.split(), before=fault).stdout


def test_a_seed_runs_the_same_alone_and_after_others():
    alone = simulate("--seed", 2, "--trace").stdout.partition("1 runs, ")[0]
    assert len(alone.splitlines()) > 20
    assert alone in simulate("--runs", 3, "--trace").stdout
