"""Uploads a long stream of votes on several cores, so that a broken run can be taken up again."""

import hashlib
import multiprocessing
import os
import re
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Self

from poplar.client.sender import Keys, Sender
from poplar.errors import InputError, PoplarError
from poplar.queries.votes import Vote
from poplar.task.task import Task


@dataclass
class Run:
    """One pass over a stream, of which the first `stored` strings have been acknowledged.

    Report IDs follow from a random seed and each string's position. A second pass with that seed
    can therefore send again whatever was in flight: the leader keeps one report for each ID.
    """

    count: int
    stored: int = 0
    seed: bytes = field(default_factory=lambda: os.urandom(16), repr=False)

    def ids(self, start: int, count: int) -> bytes:
        places = range(start, start + count)
        return b"".join(hashlib.shake_128(self.seed + n.to_bytes(8)).digest(16) for n in places)

    def encode(self) -> str:
        return f"1-{self.stored}-{self.count}-{self.seed.hex()}"

    @classmethod
    def decode(cls, text: str, count: int) -> Self:
        match = re.fullmatch("1-([0-9]{1,18})-([0-9]{1,18})-([0-9a-f]{32})", text)
        if not match or int(match[1]) > int(match[2]):
            raise InputError("that is not a code that an unfinished submit printed")
        if int(match[2]) != count:
            raise InputError(f"that code is for {int(match[2]):,} strings, and here are {count:,}")
        return cls(count, int(match[1]), bytes.fromhex(match[3]))


_sender: Sender  # a worker's own


def _start_worker(task: Task, token: str | None, timeout: float, keys: Keys) -> None:
    global _sender
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    _sender = Sender(task, token, timeout, keys)


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _send(values: list[Vote], ids: bytes) -> int:
    _sender.send(values, ids)
    return len(values)


def _chunks(values: Iterable[Vote], run: Run, size: int) -> Iterator[tuple[list[Vote], bytes]]:
    start = run.stored
    rest = islice(values, start, None)
    while part := list(islice(rest, size)):
        yield part, run.ids(start, len(part))
        start += len(part)


def upload(
    sender: Sender, values: Iterable[Vote], run: Run, processes: int, progress: Callable[[], None]
) -> None:
    """Send the strings after `run.stored`, and advance it. `progress` is called at each advance."""
    chunks = _chunks(values, run, sender.chunk)
    # A worker takes about as long to start as three requests take to make.
    processes = min(processes, (run.count - run.stored) // (3 * sender.chunk))
    if processes <= 1:
        for part, ids in chunks:
            sender.send(part, ids)
            run.stored += len(part)
            progress()
        return

    # Processes, since most of the time goes to HPKE, which holds the GIL.
    others = set(multiprocessing.active_children())
    arguments = (sender.task, sender.token, sender.timeout, sender.keys())
    context = multiprocessing.get_context("spawn")
    pending: deque[Future[int]] = deque()
    with ProcessPoolExecutor(processes, context, _start_worker, arguments) as pool:
        try:
            while True:
                room = 2 * processes - len(pending)
                pending.extend(pool.submit(_send, *chunk) for chunk in islice(chunks, room))
                if not pending:
                    return
                run.stored += pending.popleft().result()
                progress()
        except BaseException as error:
            # The pool would wait for the other workers to use up their timeouts.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenExecutor):
                raise PoplarError("an upload process was killed") from None
            raise
