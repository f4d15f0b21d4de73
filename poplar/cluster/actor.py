"""What runs on the cluster: the kernel's passes over some of the reports."""

import threading
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8
from poplar.crypto.kernel import Mode
from poplar.crypto.scheme import Scheme
from poplar.engine import resources
from poplar.engine.batch import LocalBatch
from poplar.errors import PoplarError

try:
    VERSION = metadata.version("poplar-heavy-hitters")
except metadata.PackageNotFoundError:
    VERSION = "from a source tree"


Swept: TypeAlias = tuple[U8, U8, U8]  # what `Sweeper.sweep` returns


class LostError(PoplarError):
    """The worker does not hold what the call builds on."""


@dataclass(frozen=True)
class Setup:
    """What each worker's LocalBatch is made from. No `directory` means the node's temporary one."""

    scheme: Scheme
    agg_id: int
    verify_key: bytes = field(repr=False)
    ctx: bytes
    threads: int
    memory: int | None
    directory: Path | None


class _Held(LocalBatch):
    """A worker's reports. The server's batch decides on the passes, and on who is in them."""

    def sweep(self, task: Mode, param: AggParam, bitmap: U8) -> Swept:
        chosen = np.unpackbits(bitmap, count=len(self._start())).view(np.bool_)
        if task is Mode.SKETCH:
            self._last = param
        elif task is Mode.SUM and self._last is not None and self._last.level == param.level:
            param = self._last  # The sweeper knows the level that it is on by identity.
        with self._working():
            return self._sweeper.sweep(task, param, self._sweeper.walk_to(param), chosen)


class Worker:
    """Ray restarts a lost worker empty, and may deliver a call twice. Calls are numbered, so that
    either is noticed before it can give a wrong answer.
    """

    def __init__(self) -> None:
        self._batch: _Held | None = None
        self._number = 0
        self._lock = threading.Lock()

    def fraction(self) -> float:
        """Answers during a call too."""
        batch = self._batch
        return batch.fraction if batch else 0.0

    def call(self, number: int, method: str, *arguments: Any) -> Any:
        with self._lock:
            follows = self._batch is not None and number == self._number + 1
            if not (number > self._number if method == "begin" else follows):
                raise LostError
            self._number = number
            return getattr(self, f"_{method}")(*arguments)

    @property
    def _held(self) -> _Held:
        assert self._batch
        return self._batch

    def _begin(self, version: str, setup: Setup) -> int:
        """Returns the number of reports that it stores at a time."""
        if version != VERSION:
            raise PoplarError(f"it has Poplar {VERSION}, and the server has {version}")
        if self._batch:
            self._batch.close()
        self._batch = _Held(
            setup.scheme,
            setup.agg_id,
            setup.verify_key,
            setup.ctx,
            threads=setup.threads,
            memory=setup.memory,
            directory=setup.directory or resources.scratch_folder(),
        )
        return self._batch.chunk

    def _add(self, rows: tuple[U8, U8, U8]) -> None:
        self._held.add(*rows)

    def _sweep(self, task: Mode, param: AggParam, bitmap: U8) -> Swept:
        return self._held.sweep(task, param, bitmap)
