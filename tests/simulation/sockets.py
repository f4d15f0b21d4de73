"""Sockets in memory. They replace the real ones, so nothing in a run can reach a network."""

import errno
import io
from collections import deque

from tests.simulation.world import Condition, running

_FIRST_NUMBER = 1 << 30  # No real descriptor is as high.


class Socket:
    """Stands in for `socket.socket`. Bytes reach the `peer` at once: delays are the network's."""

    def __init__(self, *_, fileno=None, **__):
        self.process = running()
        self._original = fileno and self.process.sockets[fileno - _FIRST_NUMBER]
        self.peer = None
        self.backlog = deque()
        self.received = bytearray()
        self.ended = False  # The peer has closed.
        self.closed = False
        self.on_change = self._notify
        self._changed = Condition()
        self._timeout = None
        self._address = None
        self._files = 0
        if self.process:
            self.process.sockets.append(self)

    @classmethod
    def facing(cls, other):
        """A new socket of no process, connected to `other`."""
        end = cls()
        end.adopt(None)
        end.peer, other.peer = other, end
        return end

    def adopt(self, process):
        if self.process:
            self.process.sockets.remove(self)
        self.process = process
        if process:
            process.sockets.append(self)

    def bind(self, address):
        self._address = address

    def listen(self, _=None):
        self.process.world.network.listeners[self._address[1]] = self

    def connect(self, address):
        if not self.process.alive:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")
        self.process.world.network.connect(self, address[1])

    def sendall(self, data):
        if not (self.closed or self.peer.closed or (self.process and not self.process.alive)):
            self.peer.received += data
            self.peer.on_change()

    def send(self, data):
        self.sendall(data)
        return len(data)

    def take(self, size=None):
        data = bytes(self.received[:size])
        del self.received[:size]
        return data

    def recv(self, size):
        if not self._changed.wait_for(lambda: self.received or self.ended, self._timeout):
            raise TimeoutError("timed out")
        return self.take(size)

    def recv_into(self, buffer):
        data = self.recv(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def makefile(self, *_, **__):
        self._files += 1
        return io.BufferedReader(_File(self))

    def close(self):
        # As with a real socket, a file that was made from it keeps it open.
        if self._files:
            self._files -= 1
        else:
            self.hang_up()

    def hang_up(self):
        if not self.closed:
            self.closed = True
            while self.backlog:
                self.backlog.pop().hang_up()
            if self.peer and not self.peer.closed:
                self.peer.ended = True
                self.peer.on_change()

    def fileno(self):
        return -1 if self.closed else _FIRST_NUMBER + self.process.sockets.index(self)

    def getsockname(self):
        return self._address

    def gettimeout(self):
        return self._timeout

    def settimeout(self, seconds):
        self._timeout = seconds

    def setsockopt(self, *_):
        pass

    setblocking = setsockopt

    def shutdown(self, _):
        connection = self._original or self
        connection.hang_up()
        connection.ended = True
        connection.on_change()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _notify(self):
        self._changed.notify()


class _File(io.RawIOBase):
    def __init__(self, connection):
        self._connection = connection

    def readable(self):
        return True

    def readinto(self, buffer):
        return self._connection.recv_into(buffer)

    def close(self):
        if not self.closed:
            self._connection.close()
        super().close()
