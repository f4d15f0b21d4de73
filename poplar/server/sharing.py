"""How the batches of several tasks share a server's threads and memory.

They take turns pass by pass, and never hold the threads while they wait for the other aggregator.
So a batch that is held up stops no other, and two servers cannot wait for each other.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from poplar.crypto.aggparam import AggParam
from poplar.engine.batch import LocalBatch
from poplar.errors import PoplarError
from poplar.task.task import AggregatorConfig


class Machine:
    """`memory` is what is left of the limit on node state, or None if there is none."""

    def __init__(self, threads: int, memory: int | None) -> None:
        self.threads, self.memory = threads, memory
        self._turn, self._lock = threading.Lock(), threading.Lock()

    def borrow(self, wanted: int) -> int | None:
        """As much of `wanted` bytes as is left."""
        with self._lock:
            if self.memory is None:
                return None
            lent = min(wanted, self.memory)
            self.memory -= lent
            return lent

    def give_back(self, lent: int | None) -> None:
        with self._lock:
            if self.memory is not None and lent:
                self.memory += lent

    @contextmanager
    def turn(self, cancelled: threading.Event) -> Iterator[None]:
        while not self._turn.acquire(timeout=0.1):
            if cancelled.is_set():
                raise PoplarError("the run was cancelled")
        try:
            yield
        finally:
            self._turn.release()


class SharingBatch(LocalBatch):
    """What does not fit in the memory that other batches have left goes to disk."""

    def __init__(
        self,
        machine: Machine,
        config: AggregatorConfig,
        scratch: Path,
        reports: int,
        cancelled: threading.Event,
    ) -> None:
        task = config.task
        self._machine, self._given_up = machine, cancelled
        self._lent = machine.borrow(reports * task.scheme.state_size(task.query.width(reports)))
        identity = task.scheme, config.agg_id, config.verify_key, task.ctx
        try:
            super().__init__(
                *identity, threads=machine.threads, memory=self._lent, directory=scratch
            )
        except BaseException:
            machine.give_back(self._lent)
            raise

    def sketch(self, param: AggParam, seed: bytes | None = None) -> bytes:
        with self._machine.turn(self._given_up):
            return super().sketch(param, seed)

    def open(self, leaves: Sequence[bytes]) -> bytes:
        with self._machine.turn(self._given_up):
            return super().open(leaves)

    def close(self) -> None:
        super().close()
        lent, self._lent = self._lent, None
        self._machine.give_back(lent)
