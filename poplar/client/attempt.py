"""One HTTP request on a connection of its own, given up when it stops making progress.

A socket's time-out cannot do that: it misses the look-up of a name and a peer that dribbles, and
it fires while a slow link still drains the socket's buffer. So a thread makes the request, and the
caller watches the bytes move.
"""

import fcntl
import socket
import sys
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from urllib3 import HTTPHeaderDict
from urllib3.connection import HTTPConnection

_SLOWEST = 128  # bytes a second. Any real link is faster, so less is no progress.
_PIECE = 16 << 10
_GLANCE = 0.02  # seconds between two looks at the progress
_CONNECT = 10.0  # seconds, at most, before a host's next address is tried
_REFUSAL_LIMIT = 1 << 16


class Request(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]
    body: bytes | None

    def __repr__(self) -> str:
        return f"Request({self.method} {self.target})"


class Answer(NamedTuple):
    """`body` is over the limit, and may be cut short, if the server sent too much."""

    status: int
    headers: HTTPHeaderDict
    body: bytes


class Attempt:
    """Allows `silence` seconds without progress, and `thinking` more before the answer begins.

    `progressed` is the monotonic time up to which bytes have moved at a fair rate.
    """

    def __init__(self, connection: HTTPConnection, silence: float, thinking: float) -> None:
        self.connected = self.answered = False
        self.progressed = time.monotonic()
        self._connection = connection
        self._silence = silence
        self._thinking = thinking
        self._sent = self._received = 0
        self._outcome: Answer | Exception = TimeoutError()
        # The watcher's own handle on the connection, beneath TLS. The lock guards its hand-over.
        self._socket: socket.socket | None = None
        self._abandoned = False
        self._lock = threading.Lock()

    def run(self, request: Request, limit: int) -> Answer:
        """Raises TimeoutError, or whatever broke the connection."""
        thread = threading.Thread(target=self._work, args=(request, limit, None), daemon=True)
        try:
            try:
                thread.start()
            except RuntimeError:  # No thread starts in an exit handler of some Pythons.
                self._work(request, limit, self._silence + self._thinking)
            else:
                self._watch(thread, len(request.body or b""))
        finally:
            self._hang_up()
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _watch(self, thread: threading.Thread, size: int) -> None:
        start, seen = self.progressed, 0
        grace: float | None = None
        answering = False
        while True:
            thread.join(_GLANCE)
            now = time.monotonic()
            delivered = self._sent - self._queued()
            moved = max(seen, delivered + self._received)
            self.progressed = min(self.progressed + (moved - seen) / _SLOWEST, now)
            seen = moved
            if self.answered and not answering:
                self.progressed, grace, answering = now, 0, True
            elif grace is None and self.connected and delivered >= size:
                # Buffers on the way hide the end of a slow upload, so it gets as long again.
                grace = self._thinking + (now - start)
            if not thread.is_alive():
                return
            if now > self.progressed + self._silence + (grace or 0):
                raise TimeoutError

    def _queued(self) -> int:
        """The bytes that the peer has yet to acknowledge, where the system tells."""
        if self._socket is not None:
            with suppress(OSError):
                count = fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))
                return int.from_bytes(count, sys.byteorder)
        return 0

    def _hang_up(self) -> None:
        with self._lock:
            self._abandoned = True
        if self._socket is not None:
            with self._socket, suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def _work(self, request: Request, limit: int, timeout: float | None) -> None:
        try:
            with closing(self._connection) as connection:
                connection.timeout = min(self._silence, _CONNECT)
                connection.connect()
                with self._lock:
                    if self._abandoned:
                        return
                    self._socket = socket.socket(fileno=socket.dup(connection.sock.fileno()))
                self.connected = True
                connection.timeout = timeout
                self._send(request)
                self._outcome = self._receive(limit)
        except Exception as error:
            self._outcome = error

    def _send(self, request: Request) -> None:
        def pieces(body: memoryview) -> Iterator[bytes]:
            for start in range(0, len(body), _PIECE):
                yield (piece := bytes(body[start : start + _PIECE]))
                self._sent += len(piece)

        method, target, headers, body = request
        # A server that refuses a body may answer and close before it has read it all.
        with suppress(OSError):
            self._connection.request(
                method,
                target,
                None if body is None else pieces(memoryview(body)),
                headers if body is None else headers | {"Content-Length": str(len(body))},
                preload_content=False,
                decode_content=False,
            )

    def _receive(self, limit: int) -> Answer:
        with closing(self._connection.getresponse()) as response:
            self.answered = True
            limit = limit if response.status < 300 else _REFUSAL_LIMIT
            parts = []
            while self._received <= limit and (part := response.read1(1 << 16)):
                parts.append(part)
                self._received += len(part)
            return Answer(response.status, response.headers, b"".join(parts))
