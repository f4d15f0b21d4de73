"""Runs `poplar`, in this process or in a real one."""

import json
import os
import pty
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from click.testing import CliRunner

from poplar.cli.main import main

POPLAR = str(Path(sys.executable).with_name("poplar"))


def poplar(*args, stdin=None):
    return CliRunner().invoke(main, [str(arg) for arg in args], stdin, catch_exceptions=False)


def document(*args, stdin=None):
    run = poplar(*args, "--json", stdin=stdin)
    assert run.exit_code == 0, run.stderr
    return json.loads(run.stdout)


def counts(*args, stdin=None):
    return {row["value"]: row["count"] for row in document(*args, stdin=stdin)["results"]}


@contextmanager
def on_terminal(*args, **env):
    """A process whose standard error is a terminal, and that terminal's other end."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [POPLAR, *map(str, args)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm", **env},
    )
    os.close(theirs)
    try:
        yield process, ours
    finally:
        process.kill()
        process.communicate()
        os.close(ours)


def read_until(terminal, text):
    seen = b""
    while text.encode() not in seen:
        try:
            block = os.read(terminal, 4096)
        except OSError:
            block = b""
        assert block, f"{text!r} never came: {seen[-500:]!r}"
        seen += block
    return seen.decode(errors="replace")
