"""A fork must look to a test as any other process does."""

import os
import signal
import subprocess

import pytest

from tests.forks.python import PYTHON


def test_a_process_has_its_arguments_folder_environment_streams_and_status(tmp_path):
    code = (
        "import os, sys; print(sys.argv[1:], os.getcwd(), os.environ['A'], input())\n"
        "print(os.getpid(), file=sys.stderr); sys.exit(3)"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = PYTHON.start(code, 1, cwd=tmp_path, env=os.environ | {"A": "b"}, text=True, **pipes)
    assert process.communicate("c\n") == (f"['1'] {tmp_path} b c\n", f"{process.pid}\n")
    assert process.returncode == 3


def test_a_process_runs_until_it_is_killed():
    with PYTHON.start("input()", stdin=subprocess.PIPE) as process:
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.05)
        process.kill()
        assert process.wait() == process.wait() == process.poll() == -signal.SIGKILL


def test_an_uncaught_error_fails_the_process():
    done = PYTHON.run("1 / 0")
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr
