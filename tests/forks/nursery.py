"""Imports the modules that its arguments name, and then forks a process for each request.

Requests come on standard input, a socket. Each holds a process's arguments, folder and environment,
its three standard streams, and a socket on which to report its ID and then its exit status.
"""

import gc
import importlib
import marshal
import os
import signal
import socket
import sys
from contextlib import suppress


def reap(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def next_process():
    """Returns only in a new process, with its request. Exits when the tests have ended."""
    signal.signal(signal.SIGCHLD, reap)
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, descriptors, *_ = socket.recv_fds(requests, 1 << 20, 4)
            if not request:
                sys.exit()
            if os.fork() == 0:
                break
            for descriptor in descriptors:
                os.close(descriptor)

    # This process only stays to tell how its child ended.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    *streams, reports = descriptors
    if pid := os.fork():
        try:
            for stream in streams:
                os.close(stream)
            os.write(reports, b"%d" % pid)
            os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    for descriptor in descriptors:
        os.close(descriptor)
    return marshal.loads(request)


def become(arguments, folder, environment):
    """Do what `python -c` does."""
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    # The old streams remember what kind of file they were opened on.
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        old, buffering = getattr(sys, name), 1 if name == "stderr" else -1
        new = os.fdopen(number, old.mode, buffering, old.encoding, old.errors, closefd=False)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)
    code, *rest = arguments
    sys.argv = ["-c", *rest]
    exec(code, {"__name__": "__main__"})


if __name__ == "__main__":
    for module in sys.argv[1:]:
        importlib.import_module(module)
    gc.freeze()  # A collection would write to every page, and so copy it.
    become(*next_process())
