"""Puts the simulation in the place of the operating system, for the rest of this Python process.

Nothing of the product is replaced. Code that runs outside a simulated process gets the real thing,
but for sockets, of which there are none.
"""

import asyncio
import errno
import fcntl
import functools
import gc
import logging
import os
import random
import shutil
import socket
import ssl
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import aiohttp.connector
import opendp.prelude as dp
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from tests.simulation import loop, vfs
from tests.simulation.disk import TOTAL
from tests.simulation.sockets import Socket
from tests.simulation.world import Broken, Lock, Pool, preempt, running, sleep


def _replace(owner, name):
    """Within a simulated process, call the decorated function with it and the real one."""
    real = getattr(owner, name)

    def install(simulated):
        def choose(*arguments, **keywords):
            if process := running():
                return simulated(process, real, *arguments, **keywords)
            return real(*arguments, **keywords)

        setattr(owner, name, choose)

    return install


@functools.cache
def install():
    _clocks()
    _randomness()
    _threads()
    _network()
    _disks()
    vfs.install()
    logging.root.handlers = [_Log()]
    logging.getLogger("poplar").setLevel(logging.INFO)
    gc.disable()  # It would finalise objects at moments that depend on earlier runs.
    gc.freeze()
    gc.freeze = lambda: None  # A server would keep every earlier run's garbage for ever.


def _clocks():
    _replace(time, "time")(lambda process, _: process.host.time())
    _replace(time, "monotonic")(lambda process, _: process.world.now)
    _replace(time, "sleep")(lambda _, __, seconds: sleep(seconds))
    aiohttp.connector.monotonic = time.monotonic


def _randomness():
    _replace(os, "urandom")(lambda process, _, size: process.entropy.randbytes(size))
    _replace(random, "_urandom")(lambda process, _, size: process.world.random.randbytes(size))
    X25519PrivateKey.generate = lambda: X25519PrivateKey.from_private_bytes(os.urandom(32))

    # OpenDP cannot be seeded. Noise of at most 1 lets results be checked, and still shows a second
    # draw for the same step.
    @_replace(dp.Measurement, "__call__")
    def add_noise(process, _, __, counts):
        draws = process.world.random.randbytes(len(counts))
        return [count + draw % 3 - 1 for count, draw in zip(counts, draws, strict=True)]


def _threads():
    def pool(process, executor):
        if executor not in process.pools:
            process.pools[executor] = Pool(process, executor._max_workers)
        return process.pools[executor]

    @_replace(ThreadPoolExecutor, "submit")
    def submit(process, _, executor, /, *arguments, **keywords):
        return pool(process, executor).submit(*arguments, **keywords)

    @_replace(ThreadPoolExecutor, "shutdown")
    def shutdown(process, _, executor, *arguments, **keywords):
        pool(process, executor).shutdown(*arguments, **keywords)

    @_replace(threading.Thread, "start")
    def start(process, _, thread):
        thread.simulated = process.spawn(thread.run)

    # A wait may last longer than was asked, which spares a run thousands of short ones.
    @_replace(threading.Thread, "join")
    def join(_, __, thread, timeout=None):
        thread.simulated.join(timeout and max(timeout, 0.5))

    _replace(threading.Thread, "is_alive")(lambda _, __, thread: not thread.simulated.ended)

    # No library gives way to another thread while it holds a lock, so theirs can stay real.
    def lock(reentrant, _, real):
        ours = sys._getframe(2).f_globals["__name__"].startswith("poplar.")
        return Lock(reentrant) if ours else real()

    _replace(threading, "Lock")(functools.partial(lock, False))
    _replace(threading, "RLock")(functools.partial(lock, True))
    asyncio.run = loop.run


def _network():
    def resolve(host, port, *_, **__):
        return [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (host, port))]

    socket.socket, socket.getaddrinfo, socket.dup = Socket, resolve, lambda number: number
    # The links have no TLS, and reading the system's certificates takes longer than a run.
    ssl.create_default_context = functools.cache(ssl.create_default_context)


def _disks():
    def sync(process, _, descriptor):
        preempt()
        process.host.hazard("before a sync")
        if process.alive:
            process.host.disk.synced(descriptor)
        process.host.hazard("after a sync")

    _replace(os, "fsync")(sync)
    if hasattr(os, "fdatasync"):
        _replace(os, "fdatasync")(sync)

    @_replace(fcntl, "fcntl")
    def control(process, real, descriptor, command, *arguments):
        if command == getattr(fcntl, "F_FULLFSYNC", None):
            return sync(process, real, descriptor)
        return real(descriptor, command, *arguments)

    @_replace(os, "pwrite")
    def write(process, real, descriptor, data, offset):
        process.host.hazard("write")
        data = memoryview(data).cast("B")
        granted = process.host.disk.grant(os.fstat(descriptor).st_size, offset, len(data))
        if len(data) and not granted and process.alive:
            process.met_full_disk = True
            process.world.reach("no room for a file's write")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, data[:granted] if process.alive else data, offset)

    def change(process, real, *arguments, **keywords):
        process.host.hazard("write")
        return real(*arguments, **keywords)

    for name in ("unlink", "truncate", "ftruncate", "rename", "replace"):
        _replace(os, name)(change)

    @_replace(shutil, "disk_usage")
    def usage(process, _, __):
        free = process.host.disk.free()
        return SimpleNamespace(total=TOTAL, used=TOTAL - free, free=free)


class _Log(logging.Handler):
    """Copies the servers' logs to the trace. A traceback in one is an error that nobody foresaw."""

    def emit(self, record):
        if (process := running()) and process.alive:
            text = f"{process.host.name}: {record.getMessage()}"
            process.world.note(text.replace(str(process.host.disk.root), ""))
            if record.exc_info:
                error = Broken(f"an internal error in the log of the {text}")
                error.__cause__ = record.exc_info[1]
                process.world.fail(error)
