"""An asyncio event loop on a simulated thread, with virtual time and the simulated network."""

import asyncio
import heapq
import socket
from collections import deque
from contextlib import suppress

from tests.simulation.world import Broken, Condition, Killed, Pool, require, running

_MOST_TURNS = 10_000  # without waiting for anything


class _Task(asyncio.Task):
    """Hashed by its number and not its address, so that a set of tasks has one order."""

    def __init__(self, coroutine, number, **settings):
        self._number = number
        super().__init__(coroutine, **settings)

    def __hash__(self):
        return self._number


def run(main):
    """Stands in for `asyncio.run`."""
    loop = Loop(running())
    try:
        task = loop.create_task(main)
        loop.run_until(task.done)
        return task.result()
    finally:
        loop.wind_up()


class Loop(asyncio.AbstractEventLoop):
    def __init__(self, process):
        self._process, self._world = process, process.world
        self._ready, self._timers, self._tasks = deque(), [], {}
        self._woken = Condition()
        self._pool = Pool(process, 8)
        self._closed = False

    def run_until(self, done):
        turns = 0
        asyncio._set_running_loop(self)
        try:
            while not done():
                while self._timers and self._timers[0][2].cancelled():
                    heapq.heappop(self._timers)
                if not self._ready:
                    pause = self._timers[0][0] - self.time() if self._timers else None
                    if pause is None or pause > 0:
                        turns = 0
                        self._woken.wait(pause)
                turns += 1
                require(turns < _MOST_TURNS, f"the {self._process.host.name}'s event loop spins")
                while self._timers and self._timers[0][0] <= self.time() + 1e-6:
                    self._ready.append(heapq.heappop(self._timers)[2])
                for _ in range(len(self._ready)):
                    if not (handle := self._ready.popleft()).cancelled():
                        handle._run()
        finally:
            asyncio._set_running_loop(None)

    def wind_up(self):
        # A dead process cannot wait, so its tasks are cancelled until they have all unwound.
        for _ in range(10):
            for task in list(self._tasks):
                task.cancel()
            with suppress(Killed):
                self.run_until(lambda: not self._tasks)
        self._pool.shutdown()
        self._closed = True

    def time(self):
        return self._world.now

    def call_soon(self, callback, *arguments, context=None):
        handle = asyncio.Handle(callback, arguments, self, context)
        self._ready.append(handle)
        self._woken.notify()
        return handle

    call_soon_threadsafe = call_soon

    def call_at(self, when, callback, *arguments, context=None):
        handle = asyncio.TimerHandle(when, callback, arguments, self, context)
        heapq.heappush(self._timers, (when, next(self._world.numbers), handle))
        self._woken.notify()
        return handle

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self.time() + delay, callback, *arguments, context=context)

    def _timer_handle_cancelled(self, handle):
        pass

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **settings):
        task = _Task(coroutine, next(self._world.numbers), loop=self, **settings)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        return task

    def set_default_executor(self, executor):
        self._pool = executor

    def run_in_executor(self, executor, function, *arguments):
        return asyncio.wrap_future((executor or self._pool).submit(function, *arguments), loop=self)

    def add_signal_handler(self, number, callback, *arguments):
        self._process.signals[number] = lambda: self.call_soon(callback, *arguments)

    def call_exception_handler(self, context):
        if self._process.alive:
            error = Broken(f"the {self._process.host.name}'s event loop: {context['message']}")
            error.__cause__ = context.get("exception")
            self._world.fail(error)

    def get_debug(self):
        return False

    def is_running(self):
        return not self._closed

    def is_closed(self):
        return self._closed

    async def getaddrinfo(self, host, port, **settings):
        return socket.getaddrinfo(host, port, **settings)

    async def sock_connect(self, connection, address):
        connection.connect(address)

    async def sock_accept(self, listener):
        while not listener.backlog:
            arrived = asyncio.Event()
            listener.on_change = arrived.set
            await arrived.wait()
        return listener.backlog.popleft(), ("127.0.0.1", 0)

    async def create_connection(self, factory, sock, **_):
        protocol = factory()
        return _Transport(self, sock, protocol), protocol

    connect_accepted_socket = create_connection


class _Transport(asyncio.Transport):
    def __init__(self, loop, connection, protocol):
        super().__init__()
        self._loop, self._connection, self._protocol = loop, connection, protocol
        self._closing = self._expecting = False
        protocol.connection_made(self)
        connection.on_change = self._expect
        self._expect()

    def _expect(self):
        # A real loop reads a socket once in a turn, after the callbacks that were ready.
        if not self._expecting:
            self._expecting = True
            self._loop.call_later(0, self._read)

    def _read(self):
        self._expecting = False
        if self._closing:
            return
        if data := self._connection.take():
            self._protocol.data_received(data)
            if self._connection.ended:  # As with a real socket, that takes a read of its own.
                self._expect()
        elif self._connection.ended:
            self._protocol.eof_received()
            self.close()

    def write(self, data):
        self._connection.sendall(data)

    def is_closing(self):
        return self._closing

    def close(self):
        if not self._closing:
            self._closing = True
            self._connection.close()
            self._loop.call_soon(self._protocol.connection_lost, None)

    abort = close

    def pause_reading(self):
        pass

    resume_reading = pause_reading
