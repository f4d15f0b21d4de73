"""Calls to an object in a child process, which ends when the server does."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from io import BufferedRWPair
from typing import Any, NamedTuple, NoReturn

import psutil

from poplar.crypto.core import U8
from poplar.errors import PoplarError

_PROGRESS, _VALUE, _JOINED, _ERROR = range(4)


class ClusterError(PoplarError):
    """The cluster cannot do the work now. The store and the journal are unharmed."""


class Joined(NamedTuple):
    """An answer that arrives as `(b"".join(pieces), rest)`, with no copy made to join them."""

    pieces: Sequence[U8]
    rest: object


def _send(stream: BufferedRWPair, head: object, pieces: Sequence[U8] = ()) -> None:
    pickle.dump(head, stream, pickle.HIGHEST_PROTOCOL)
    stream.writelines(piece.data for piece in pieces)
    stream.flush()


def end_session(leader: int) -> None:
    """Kills all that a child has started, at any depth, whether or not their parents live."""
    found = True
    while found:  # One of them may be starting another.
        found = False
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                ours = pid != leader and os.getsid(pid) == leader
                if ours and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    os.kill(pid, signal.SIGKILL)
                    found = True


class Child:
    """The server's end. Both ends are ours and the socket has no name, so pickles are safe."""

    def __init__(self, module: str, environment: Mapping[str, str], name: str) -> None:
        self.progress = 0.0
        self._end = f"lost {name}"
        self._socket, theirs = socket.socketpair()
        self._stream = self._socket.makefile("rwb")
        path = os.pathsep.join(filter(None, sys.path))
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.{module}", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**os.environ, "PYTHONPATH": path, **environment},
                start_new_session=True,  # Ctrl-C is for the server, which stops things in order.
            )

    def call(self, method: str, *arguments: object, timeout: float | None = None) -> Any:
        """Raises the method's PoplarError, ClusterError if the child died, or TimeoutError."""
        try:
            self._socket.settimeout(timeout)
            _send(self._stream, (method, arguments))
            while (reply := pickle.load(self._stream))[0] == _PROGRESS:
                self.progress = reply[1]
            kind, value = reply
            if kind == _JOINED:
                value = self._stream.read(value), pickle.load(self._stream)
        except TimeoutError:
            self.process.kill()
            raise
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise ClusterError(self._end) from None
        if kind == _ERROR:
            raise value
        return value

    def kill(self, cause: str) -> None:
        """From any thread: the running call and all later ones fail with this cause."""
        self._end = cause
        self.process.kill()

    def close(self, grace: float = 0) -> None:
        assert self.process.stdin
        self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(grace)
        self.process.kill()
        self.process.wait()
        with suppress(OSError):  # A request may be half written.
            self._stream.close()
        self._socket.close()


class Parent:
    """The child's end."""

    def __init__(self) -> None:
        connection = socket.socket(fileno=int(sys.argv[1]))
        connection.set_inheritable(False)
        self._stream = connection.makefile("rwb")

    def report(self, progress: float) -> None:
        _send(self._stream, (_PROGRESS, progress))

    def _answer(self, value: object) -> None:
        if isinstance(value, Joined):
            _send(self._stream, (_JOINED, sum(map(len, value.pieces))), value.pieces)
            _send(self._stream, value.rest)
        else:
            _send(self._stream, (_VALUE, value))

    def serve(self, target: object, clean_up: Callable[[], None] = lambda: None) -> NoReturn:
        """Answer calls until the server closes our standard input, or dies."""

        def leave() -> NoReturn:
            try:
                clean_up()
            finally:
                os._exit(0)

        def watch() -> None:
            os.read(0, 1)
            leave()

        threading.Thread(target=watch, daemon=True).start()
        with suppress(EOFError, ConnectionError):
            while True:
                method, arguments = pickle.load(self._stream)
                try:
                    self._answer(getattr(target, method)(*arguments))
                except PoplarError as error:
                    _send(self._stream, (_ERROR, error))
        leave()
