"""`import poplar`, from where a new user tries it."""

import shutil
import subprocess
import sys
from pathlib import Path

import poplar


def test_a_checkout_without_the_core_says_why_and_what_to_do(tmp_path):
    checkout, elsewhere = tmp_path / "checkout", tmp_path
    sources = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(Path(poplar.__file__).parent, checkout / "poplar", ignore=sources)
    command = [sys.executable, "-c", "import poplar; poplar.Poplar1(8)"]

    failed = subprocess.run(command, cwd=checkout, capture_output=True, text=True)
    *_, line = failed.stderr.splitlines()
    assert line.startswith("ImportError: ") and failed.stderr.count("Traceback") == 1
    assert "checkout/poplar is source code without the compiled core" in line
    assert "from another folder" in line and "pip install --editable ." in line
    subprocess.run(command, cwd=elsewhere, check=True)
