"""Virtual time, and the threads of every simulated process, one of which runs at a time.

A thread is a greenlet. It runs until it sleeps, waits or takes a lock, and the run's seed decides
which goes next, so the product's blocking code runs unchanged and the same way every time.
"""

import asyncio
import concurrent.futures
import heapq
import itertools
import random
from collections import Counter, deque

from greenlet import getcurrent, greenlet

START = 1_800_000_000  # POSIX time, on the hour


class Broken(AssertionError):
    """The product broke a promise."""


class Killed(BaseException):
    """Unwinds a thread of a dead process, which nobody can see or hear any more."""


def require(condition, complaint):
    if not condition:
        raise Broken(complaint)


def running():
    """The process whose code is running, or None within the simulation's own machinery."""
    return getattr(getcurrent(), "process", None)


class World:
    """`rates` has the chance of each kind of fault at each opportunity, until faults stop."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.now = 0.0
        self.start = START  # Raising it moves every clock on, as if all computers had slept.
        self.rates = {}
        self.reached = Counter()
        self.trace = []
        self.figures = []
        self.outages_end = 0
        self.failure = None
        self.network = self.witness = self.machines = None
        self.processes = []
        self.numbers = itertools.count()
        self._events = []

    def time(self):
        return self.start + self.now

    def agreed_time(self):
        """The latest time that both servers' clocks can have shown."""
        return self.time() + min(machine.lead for machine in self.machines)

    def agreed_lag(self):
        return min(machine.lag for machine in self.machines)

    def note(self, text):
        self.trace.append(f"{self.now:10.4f}  {text}")

    def reach(self, what, detail=""):
        self.reached[what] += 1
        self.note(f"** {what} {detail}")

    def outage(self, what, seconds):
        """When it ends."""
        self.reach(what, f"{seconds} s")
        self.outages_end = max(self.outages_end, self.now + seconds)
        return self.now + seconds

    def chance(self, fault, weight=1):
        rate = self.rates.get(fault)
        return bool(rate) and self.random.random() < rate * weight

    def fail(self, error):
        """End the run from a place where the product would catch an exception."""
        self.failure = self.failure or error

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._events, (self.now + seconds, next(self.numbers), action, arguments))

    def run(self, until):
        try:
            while not (self.failure or until()):
                require(self._events, "every thread waits for ever")
                self.now, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            if self.failure:
                raise self.failure
        finally:
            self.rates = {}
            for process in self.processes:
                process.alive = False
                process.reap()


class Host:
    """A party's computer. Its clock has been at most `lead` seconds ahead, and `lag` behind."""

    disk = None

    def __init__(self, world, name):
        self.world, self.name = world, name
        self._skew = self.lead = self.lag = 0

    def time(self):
        return self.world.time() + self._skew

    def set_clock(self, skew):
        self._skew, self.lead, self.lag = skew, max(self.lead, skew), max(self.lag, -skew)
        if skew:
            self.world.reach(f"{self.name}: wrong clock", f"{skew:+} s")

    def hazard(self, moment):
        """A moment at which something may befall this computer."""


class Process:
    def __init__(self, host, entropy):
        self.host, self.world = host, host.world
        self.entropy = random.Random(entropy)
        self.alive = True
        self.met_full_disk = False
        self.threads = []
        self.sockets = []
        self.signals = {}
        self.pools = {}
        self.world.processes.append(self)

    def spawn(self, work, delay=0.0):
        thread = Thread(self, work)
        self.threads.append(thread)
        self.world.after(delay, thread.resume, 0)
        return thread

    def reap(self):
        """Unwind a dead process's threads, the oldest last, so that it closes its files."""
        while self.threads:
            thread = self.threads.pop()
            if thread:  # It has started, and not ended.
                thread.switch()


class Thread(greenlet):
    def __init__(self, process, work):
        home = getcurrent()
        super().__init__(parent=home.parent if isinstance(home, Thread) else home)
        self.process, self._work, self._turn = process, work, 0
        self.ended = False
        self._ending = Condition()

    def run(self):
        try:
            self._work()
        except BaseException as error:
            if self.process.alive:
                self.process.world.fail(error)
        if self in self.process.threads:
            self.process.threads.remove(self)
        self.ended = True
        self._ending.notify()

    def join(self, seconds=None):
        return self._ending.wait_for(lambda: self.ended, seconds)

    def resume(self, turn):
        if turn == self._turn and self.process.alive:
            self._turn += 1
            self.switch()

    def wake(self, seconds=0.0):
        """End the present wait, and no later one."""
        self.process.world.after(seconds, self.resume, self._turn)

    def park(self, seconds=None):
        if self.process.alive:
            if seconds is not None:
                self.wake(max(seconds, 0))
            # asyncio keeps a running loop for each real thread, and all ours share one.
            loop = asyncio._get_running_loop()
            asyncio._set_running_loop(None)
            self.parent.switch()
            asyncio._set_running_loop(loop)
        if not self.process.alive:
            raise Killed


def sleep(seconds):
    getcurrent().park(seconds)


class Condition:
    def __init__(self):
        self._waiting = []

    def notify(self):
        waiting, self._waiting = self._waiting, []
        for thread in waiting:
            thread.wake()

    def wait(self, seconds=None):
        self._waiting.append(thread := getcurrent())
        thread.park(seconds)
        if thread in self._waiting:
            self._waiting.remove(thread)

    def wait_for(self, test, seconds=None):
        """Whether `test()` came true in time."""
        world = running().world
        deadline = None if seconds is None else world.now + seconds
        while not test():
            if deadline is not None and world.now >= deadline - 1e-9:
                return False
            self.wait(None if deadline is None else deadline - world.now)
        return True


def _delay(world):
    """How long the operating system keeps a thread from running."""
    if world.chance("stalled thread"):
        world.reach("stalled thread")
        return world.random.choice((0.1, 1, 6, 12))
    return world.random.random() / 1000


def preempt():
    """Perhaps let other threads run."""
    process = running()
    if process and process.alive and process.world.random.random() < 0.3:
        sleep(_delay(process.world))


class Lock:
    """Stands in for `threading.Lock` and `RLock`."""

    def __init__(self, reentrant):
        self._reentrant, self._owner, self._depth = reentrant, None, 0
        self._freed = Condition()

    def acquire(self, timeout=None):
        thread = getcurrent()
        if not (self._reentrant and self._owner is thread):
            preempt()
            if running().alive and not self._freed.wait_for(lambda: not self._depth, timeout):
                return False
        self._owner, self._depth = thread, self._depth + 1
        return True

    def release(self, *_):
        self._depth -= 1
        if not self._depth:
            self._owner = None
            self._freed.notify()

    __enter__, __exit__ = acquire, release


class Future(concurrent.futures.Future):
    def result(self, timeout=None):
        if not self.done():
            finished = Condition()
            self.add_done_callback(lambda _: finished.notify())
            finished.wait_for(self.done, timeout)
        return super().result(0)


class Pool:
    """Stands in for a `ThreadPoolExecutor`."""

    def __init__(self, process, size):
        self._process, self._size = process, size
        self._jobs = deque()
        self._busy = 0
        self._spare = []  # threads that wait for work
        self._closed = False
        self._idle = Condition()

    def submit(self, function, /, *arguments, **keywords):
        if self._closed:
            raise RuntimeError("cannot schedule new futures after shutdown")
        future = Future()
        self._jobs.append((future, function, arguments, keywords))
        if self._busy < self._size and self._process.alive:
            self._busy += 1
            delay = _delay(self._process.world)
            if self._spare:
                self._spare.pop().wake(delay)
            else:
                self._process.spawn(self._work_for_ever, delay)
        return future

    def shutdown(self, wait=True, *, cancel_futures=False):
        self._closed = True
        while self._spare:
            self._busy += 1
            self._spare.pop().wake()
        while cancel_futures and self._jobs:
            self._jobs.popleft()[0].cancel()
        if wait and self._process.alive:
            self._idle.wait_for(lambda: not self._busy)

    def _work_for_ever(self):
        while True:
            self._work()
            if self._closed:
                return
            self._spare.append(thread := getcurrent())
            thread.park()

    def _work(self):
        while self._jobs and self._process.alive:
            future, function, arguments, keywords = self._jobs.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments, **keywords))
                except Exception as error:
                    future.set_exception(error)
            if self._jobs:
                preempt()
        self._busy -= 1
        self._idle.notify()
