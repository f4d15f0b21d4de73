"""The released Poplar and the working tree's, each run in processes of its own.

The release is built from git history once, and kept under build/. It shares this interpreter's
dependencies, which include all of its own.
"""

import fcntl
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.forks.python import Python

RELEASED_COMMIT = "df3a228"
RELEASED_MODULES = (
    *(f"poplar.cli.{name}" for name in ("main", "service", "reader")),
    *(f"poplar.service.{name}" for name in ("server", "bulk", "collector")),
    "opendp.prelude",
)
ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 240  # seconds; only a failing test waits that long

# Starts every process, and stops one that would import another copy of the package than its own.
PROLOGUE = """
import pathlib, poplar
if (found := pathlib.Path(poplar.__file__).resolve().parents[1]) != pathlib.Path({home!r}):
    raise SystemExit(f"this is the wrong Poplar: {{found}}")
"""
COMMAND_LINE = "from poplar.cli.main import main; main(prog_name='poplar')"


@dataclass(frozen=True)
class Version:
    """`mishap` is Python code that each process runs first."""

    python: Python
    mishap: str = ""

    @property
    def home(self) -> Path:
        """The folder that holds the package."""
        return self.python.home

    def start(self, *arguments, code=COMMAND_LINE, **options) -> subprocess.Popen:
        """Start `poplar`, or other Python code, with these arguments."""
        program = "\n".join([self.mishap, PROLOGUE.format(home=str(self.home)), code])
        env = {key: value for key, value in os.environ.items() if key[-6:].lower() != "_proxy"}
        return self.python.start(
            program,
            *arguments,
            env=env,
            encoding="utf-8",
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        )

    def run(self, *arguments, status=0, **options) -> subprocess.CompletedProcess[str]:
        return finish(self.start(*arguments, stdin=subprocess.DEVNULL, **options), status)

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)


def finish(process, status=0) -> subprocess.CompletedProcess[str]:
    """Wait for a process, which must end with `status`."""
    try:
        stdout, stderr = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    assert process.returncode == status, f"{process.args[4:]}\n{stdout[-2000:]}\n{stderr[-4000:]}"
    return subprocess.CompletedProcess(process.args, status, stdout, stderr)


def install_release() -> Version:
    """The release, with its manual in `home / "docs"`. Skips where git history is absent."""
    home = ROOT / "build/release" / RELEASED_COMMIT
    home.parent.mkdir(parents=True, exist_ok=True)
    with (home.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not home.exists():
            _build(home)
    return Version(Python(home.resolve(), RELEASED_MODULES))


def _build(home):
    git = ["git", "--git-dir", ROOT / ".git"]
    wanted = [*git, "cat-file", "-e", f"{RELEASED_COMMIT}^{{commit}}"]
    if not shutil.which("git") or subprocess.run(wanted, capture_output=True).returncode:
        pytest.skip(
            f"the release is built from commit {RELEASED_COMMIT}, and git history is absent here "
            "(in a shallow clone, run `git fetch --unshallow`)"
        )
    # The installation gets its name last, so that an interrupted build is never taken for one.
    work = home.with_name("unfinished")
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    archive, source, installed = work / "source.tar", work / "source", work / "installed"
    subprocess.run([*git, "archive", "--output", archive, RELEASED_COMMIT], check=True)
    source.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", source], check=True)
    pip = [sys.executable, "-P", "-m", "pip", "install", "--quiet", "--no-deps"]
    env = os.environ | {"CPPFLAGS": f"{os.environ.get('CPPFLAGS', '')} -g0"}  # It builds faster.
    subprocess.run([*pip, "--target", installed, source], env=env, check=True)
    (source / "docs").rename(installed / "docs")
    installed.rename(home)
    shutil.rmtree(work)
