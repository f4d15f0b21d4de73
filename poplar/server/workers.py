"""Where an aggregator's heavy work runs: opening forwarded shares, and holding a closed batch."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from poplar.engine.batch import Batch
from poplar.errors import PoplarError
from poplar.server.sharing import Machine, SharingBatch
from poplar.store.source import ReportSource, Rows
from poplar.task.opening import Keys, Opened, open_forward
from poplar.task.task import AggregatorConfig, Task


class Workers(Protocol):
    """They serve all of a server's tasks.

    Both calls block, and run off the event loop. After a PoplarError they are tried again.
    """

    def open(self, task: Task, keys: Keys, body: bytes) -> Opened:
        """What `open_forward` gives for this body. A backlog comes as one body after another."""

    def batch(
        self,
        config: AggregatorConfig,
        scratch: Path,
        source: ReportSource,
        cancelled: threading.Event,
    ) -> Batch:
        """A batch of these reports. Raises PoplarError soon after `cancelled` is set."""


class LocalWorkers:
    """Does the work in this process."""

    def __init__(self, threads: int, memory: int | None) -> None:
        self._machine = Machine(threads, memory)

    def open(self, task: Task, keys: Keys, body: bytes) -> Opened:
        return open_forward(task, keys, body)

    def batch(
        self,
        config: AggregatorConfig,
        scratch: Path,
        source: ReportSource,
        cancelled: threading.Event,
    ) -> Batch:
        batch = SharingBatch(self._machine, config, scratch, len(source), cancelled)
        with ExitStack() as stack:
            stack.callback(batch.close)
            for rows in _pieces(source, batch.chunk):
                if cancelled.is_set():
                    raise PoplarError("loading the batch was cancelled")
                batch.add(*rows)
            batch.seal()
            stack.pop_all()
        return batch


def _pieces(source: ReportSource, chunk: int) -> Iterator[tuple[Rows, Rows, Rows]]:
    """The source in pieces, each read and checked while the one before is in use."""

    def read(start: int) -> tuple[Rows, Rows, Rows]:
        stop = min(start + chunk, len(source))
        rows = source.read(start, stop)
        source.uncache(start, stop)
        return rows

    with ThreadPoolExecutor(1, "poplar-read") as reader:
        ahead = reader.submit(read, 0)
        for start in range(chunk, len(source), chunk):
            rows = ahead.result()
            ahead = reader.submit(read, start)
            yield rows
        yield ahead.result()
