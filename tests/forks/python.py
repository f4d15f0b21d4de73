"""Real Python processes that start at once, as forks of one that has already imported Poplar.

Imports are most of what a short test of a server costs. A test of what is imported, or of what
Python reads as it starts, needs `subprocess` instead.
"""

import os
import select
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
NURSERY = Path(__file__).with_name("nursery.py")
MODULES = (
    *(f"poplar.cli.{name}" for name in ("main", "serve", "submit", "status", "collect", "task")),
    *("poplar.server.serve", "poplar.client.fetcher", "poplar.client.bulk"),
    *("poplar.cli.input.clients", "opendp.prelude"),
)

# Hands the nursery all that `Popen` has set up for it.
STAND_IN = """
import marshal, os, socket, sys
nursery, reports = map(int, sys.argv[1:3])
request = marshal.dumps((sys.argv[3:], os.getcwd(), dict(os.environ)))
socket.send_fds(socket.socket(fileno=nursery), [request], [0, 1, 2, reports])
"""


class Fork(subprocess.Popen):
    """A child of the nursery, which reports what only a parent can learn."""

    def __init__(self, nursery, arguments, **options):
        self._reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._reading = threading.Lock()
        with theirs:
            sockets = nursery.fileno(), theirs.fileno()
            stand_in = [sys.executable, "-IS", "-c", STAND_IN, *map(str, sockets), *arguments]
            super().__init__(stand_in, pass_fds=sockets, **options)
        super().wait()
        pid = self._reports.recv(32)
        assert pid, "the nursery has stopped: its error is in the captured output"
        self.args, self.pid, self.returncode = ["python", "-P", "-c", *arguments], int(pid), None

    def poll(self):
        with self._reading:
            if self.returncode is None and select.select([self._reports], [], [], 0)[0]:
                self.returncode = int(self._reports.recv(32))
        return self.returncode

    def wait(self, timeout=None):
        select.select([self._reports], [], [], timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def __del__(self):
        self._reports.close()
        super().__del__()


class Python:
    """Runs code with the Poplar that is in `home`."""

    def __init__(self, home, modules=MODULES):
        self.home, self.modules = home, modules
        self._stack = self._nursery = None
        self._lock = threading.Lock()

    @contextmanager
    def forking(self):
        """Meanwhile `start` forks, unless that is unsafe (macOS) or would hide from coverage."""
        with ExitStack() as stack:
            if sys.platform == "linux" and "COVERAGE_PROCESS_CONFIG" not in os.environ:
                self._stack = stack
            yield self
            self._stack = self._nursery = None

    def _open_nursery(self):
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        command = [sys.executable, "-P", NURSERY, *self.modules]
        env = self._environment(None) | {"OPENBLAS_NUM_THREADS": "1"}  # as the command line has it
        with theirs:
            self._stack.enter_context(subprocess.Popen(command, stdin=theirs, env=env))
        return self._stack.enter_context(ours)

    def _environment(self, env):
        return {**(os.environ if env is None else env), "PYTHONPATH": str(self.home)}

    def start(self, code, *arguments, env=None, **options) -> subprocess.Popen:
        """`python -c code arguments`, with the options of `Popen`."""
        arguments, options["env"] = [code, *map(str, arguments)], self._environment(env)
        if self._stack is None:
            return subprocess.Popen([sys.executable, "-P", "-c", *arguments], **options)
        with self._lock:
            self._nursery = self._nursery or self._open_nursery()
        return Fork(self._nursery, arguments, **options)

    def run(self, *arguments, timeout=None, **options) -> subprocess.CompletedProcess[str]:
        """Start a process, and wait for its end and its output."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        with self.start(*arguments, **pipes | options) as process:
            try:
                output = process.communicate(timeout=timeout)
            finally:
                process.kill()
        return subprocess.CompletedProcess(process.args, process.returncode, *output)


PYTHON = Python(ROOT)
