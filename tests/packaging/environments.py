"""Virtual environments as a user makes them, on whichever Pythons this machine has."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest


def _variables() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def run(*command, cwd=None, status=0, **variables) -> subprocess.CompletedProcess[str]:
    """Run a command that must end with `status`, out of reach of the checkout's modules."""
    done = subprocess.run(
        [str(word) for word in command],
        cwd=cwd,
        env=_variables() | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == status, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def _output(*command) -> str:
    """What a command prints, or nothing if it is absent or fails, as an idle pyenv shim does."""
    if not shutil.which(command[0]):
        return ""
    done = subprocess.run(command, capture_output=True, text=True)
    return "" if done.returncode else done.stdout.strip()


def _places(version: str) -> Iterator[str]:
    yield f"python{version}"
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    yield from map(str, sorted(pyenv.glob(f"versions/{version}.*/bin/python")))
    yield _output("uv", "python", "find", version)


def find_python(version: str) -> str:
    for place in _places(version):
        if _output(place, "--version").startswith(f"Python {version}."):
            return place
    pytest.fail(f"no Python {version}: put python{version} on PATH, or install it with pyenv or uv")


class Environment:
    """A new virtual environment, whose commands run in an empty folder beside it."""

    def __init__(self, python: str, folder: Path) -> None:
        self.prefix, self.work = folder / "venv", folder / "work"
        self.work.mkdir()
        run(python, "-m", "venv", self.prefix)

    def __call__(self, program: str, *arguments, **options) -> subprocess.CompletedProcess[str]:
        return run(self.prefix / "bin" / program, *arguments, cwd=self.work, **options)

    def start(self, program: str, *arguments) -> subprocess.Popen:
        command = [self.prefix / "bin" / program, *arguments]
        return subprocess.Popen(command, cwd=self.work, env=_variables())
