"""Breaks one line in a copy of the tree, and runs the test that must notice."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[2]
_LEFT_OUT = shutil.ignore_patterns(".*", "build", "dist", "target", "__pycache__")


@dataclass(frozen=True)
class Breakage:
    """In `path`, `broken` takes the place of `intact`, which changes one line."""

    name: str
    path: str
    intact: str
    broken: str
    test: str

    def apply(self, source: str) -> str:
        found = source.count(self.intact)
        assert found == 1, f"{self.path} has `{self.intact}` {found} times, and must have it once"
        source = source.replace(self.intact, self.broken)
        compile(source, self.path, "exec")
        return source


def check(breakage: Breakage, root: Path = ROOT) -> None:
    """The test must pass on the tree as it is, and fail once the line is broken."""
    source = breakage.apply((root / breakage.path).read_text("utf-8"))
    with TemporaryDirectory() as folder:
        tree = Path(shutil.copytree(root, Path(folder) / "tree", ignore=_LEFT_OUT))
        outcomes, output = _run(breakage.test, tree)
        assert outcomes == {"passed"}, f"the test does not pass without the breakage\n{output}"
        (tree / breakage.path).write_text(source, "utf-8")
        outcomes, output = _run(breakage.test, tree)
        assert "failure" in outcomes, f"the breakage survived\n{output}"


def _run(test: str, tree: Path) -> tuple[set[str], str]:
    """How the test's cases ended, in JUnit's words. An `error` means that one could not start."""
    report = tree / "report.xml"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "--tb=short", f"--junitxml={report}", test],
        cwd=tree,
        # Servers import the copy too. Cached bytecode could hide a change made within a second.
        env=os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    cases = ElementTree.parse(report).iter("testcase")
    outcomes = {case[0].tag if len(case) else "passed" for case in cases}
    return outcomes, done.stdout[-3000:] + done.stderr[-1000:]
