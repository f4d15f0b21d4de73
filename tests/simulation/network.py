"""Every link passes through a proxy that loses, repeats, delays, cuts and garbles HTTP messages."""

import errno
from dataclasses import dataclass, replace

from tests.simulation.sockets import Socket
from tests.simulation.world import Condition

MISHAPS = ("lost", "repeated", "late", "cut", "flipped")
LINKS = ("client to leader", "collector to leader", "leader to helper")


@dataclass(frozen=True)
class Message:
    """An HTTP request or answer. `headers` leaves out those that frame the body."""

    line: str
    headers: tuple[str, ...] = ()
    body: bytes = b""

    @classmethod
    def parse(cls, data):
        """The message, once `data` holds all of it."""
        head, blank, rest = bytes(data).partition(b"\r\n\r\n")
        if not blank:
            return None
        line, *fields = head.decode().split("\r\n")
        headers, length = [], 0
        for field in fields:
            name, _, value = field.lower().partition(": ")
            if name == "content-length":
                length = int(value)
            elif name == "transfer-encoding":
                length = None
            elif name != "connection":
                headers.append(field)
        body = _unchunk(rest) if length is None else rest if len(rest) == length else None
        return None if body is None else cls(line, tuple(headers), body)

    def encode(self):
        lines = (self.line, *self.headers, f"Content-Length: {len(self.body)}", "\r\n")
        return "\r\n".join(lines).encode() + self.body

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def action(self):
        """A request's method, and its path below the task."""
        method, path, _ = self.line.split()
        return f"{method} {path.split('/', 3)[3] if path.startswith('/tasks/') else path}"

    @property
    def task(self):
        path = self.line.split()[1]
        return path.split("/")[2] if path.startswith("/tasks/") else None


def _unchunk(data):
    body = b""
    while True:
        line, _, data = data.partition(b"\r\n")
        if not line or len(data) < (size := int(line, 16)) + 2:
            return None
        if not size:
            return body
        body, data = body + data[:size], data[size + 2 :]


_BAD_GATEWAY = Message("HTTP/1.1 502 Bad Gateway", (), b"<h1>Bad Gateway</h1>")
_NOT_FOUND = Message("HTTP/1.1 404 Not Found")


class Network:
    """`witness` sees each request as it was sent, and each answer as the server gave it."""

    def __init__(self, world, witness):
        self.listeners = {}
        self.hides_protocols = False  # as a helper of the first release does
        self.held = 0  # late and repeated requests that have yet to arrive
        self._world, self._witness = world, witness
        self._idle = {}
        self._parted_until = 0

    def part(self, seconds):
        """Lose all that the leader sends to the helper for so long."""
        self._parted_until = self._world.outage("the servers are parted", seconds)

    def connect(self, connection, port):
        if not self._listener(port):
            raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")
        end = Socket.facing(connection)
        link = f"{connection.process.host.name} to {self.listeners[port].process.host.name}"

        def arrived():
            if request := Message.parse(end.received):
                end.received.clear()
                self._witness.sent(request)
                self._carry_request(end, link, port, request)
                connection.process.host.hazard("message")

        end.on_change = arrived

    def ask(self, port, request):
        """The answer to a request that nothing befalls, or None if the server is down."""
        answers, answered = [], Condition()

        def hear(answer):
            answers.append(answer)
            answered.notify()

        self._deliver(port, request, hear)
        answered.wait_for(lambda: answers)
        return answers[0]

    def _listener(self, port):
        listener = self.listeners.get(port)
        return listener if listener and listener.process.alive and not listener.closed else None

    def _mishap(self, link, kind, request, message):
        # Steps are many and closings few, and a batch's fate hangs on its closing.
        action = request.action
        weight = 1 if action.endswith("steps") else 8 if "/batches/" in action else 3
        for mishap in MISHAPS:
            if (message.body or mishap != "flipped") and self._world.chance(mishap, weight):
                self._world.reach(f"{link}: {mishap} {kind}", action)
                return mishap
        return None

    def _latency(self, mishap=None):
        random = self._world.random
        return random.choice((0.02, 0.3, 7, 35, 70) if mishap else (0.001,)) * (1 + random.random())

    def _carry_request(self, end, link, port, request):
        def hear(answer):
            self._carry_answer(end, link, port, request, answer)

        if self.hides_protocols and request.action == "GET protocols":
            hear(_NOT_FOUND)
            return
        mishap = self._mishap(link, "request", request, request)
        if mishap == "lost" or (link == LINKS[2] and self._world.now < self._parted_until):
            self._lose(end)
        elif mishap == "late":
            self._hold(port, request, hear)
        else:
            if mishap == "repeated":
                self._hold(port, request, lambda _: None)
            data = self._damage(request, mishap)
            self._world.after(self._latency(), self._deliver, port, request, hear, data)

    def _carry_answer(self, end, link, port, request, answer):
        if answer is None:
            self._world.after(self._latency(), end.hang_up)
            return
        mishap = self._mishap(link, "answer", request, answer)
        if mishap == "lost":
            self._lose(end)
        elif mishap == "repeated":  # The proxy asks again, and passes the second answer on.
            self._carry_request(end, link, port, request)
        else:
            data = self._damage(answer, mishap)
            self._world.after(self._latency(mishap == "late"), _write, end, data)

    def _lose(self, end):
        """The sender meets silence, a closed connection, or the proxy's error page."""
        way = self._world.random.randrange(3)
        if way == 1:
            self._world.after(self._latency(), end.hang_up)
        elif way == 2:
            self._world.after(self._latency(), _write, end, _BAD_GATEWAY.encode())

    def _hold(self, port, request, hear):
        def release():
            self.held -= 1
            self._deliver(port, request, hear)

        self.held += 1
        self._world.after(self._latency("late"), release)

    def _damage(self, message, mishap):
        random, body = self._world.random, message.body
        if mishap == "flipped":
            flipped = int.from_bytes(body) ^ 1 << random.randrange(8 * len(body))
            return replace(message, body=flipped.to_bytes(len(body))).encode()
        if mishap == "cut":
            lost = random.choice((1, random.randint(1, len(body) or 1), len(body) or 1))
            if body and random.random() < 0.5:  # The proxy gives the shorter body its own length.
                return replace(message, body=body[:-lost]).encode()
            return message.encode()[:-lost]
        return message.encode()

    def _deliver(self, port, request, hear, data=None):
        if not (listener := self._listener(port)):
            hear(None)
            return
        idle = self._idle.setdefault(listener, [])
        while idle and idle[-1].ended:
            idle.pop()
        end = idle.pop() if idle else self._open(listener)
        answered = self._witness.arrived(request)

        def changed():
            answer = Message.parse(end.received)
            if answer or end.ended:
                end.on_change = lambda: None
                if b"connection: close" in end.take().lower():
                    end.hang_up()
                elif answer:
                    idle.append(end)
                self._world.note(f"{request.action} -> {answer.line[9:] if answer else 'nothing'}")
                if answer:
                    answered(answer)
                    listener.process.host.hazard("message")
                hear(answer)

        end.on_change = changed
        _write(end, data or request.encode())
        if end.closed:
            hear(None)

    def _open(self, listener):
        accepted = Socket()
        accepted.adopt(listener.process)
        listener.backlog.append(accepted)
        listener.on_change()
        return Socket.facing(accepted)


def _write(end, data):
    """Send a message, and close the connection if only its start is left."""
    end.sendall(data)
    if not Message.parse(data):
        end.hang_up()
