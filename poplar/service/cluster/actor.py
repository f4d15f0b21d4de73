"""What runs on the cluster: a LocalBatch of some of the reports."""

import threading
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8
from poplar.crypto.scheme import Scheme
from poplar.errors import PoplarError
from poplar.protocol import resources
from poplar.protocol.batch import LocalBatch

try:
    VERSION = metadata.version("poplar-heavy-hitters")
except metadata.PackageNotFoundError:
    VERSION = "from a source tree"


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


class Worker:
    """Ray restarts a lost worker empty, and may deliver a call twice. Calls are numbered, so that
    either is noticed before it can give a wrong answer.
    """

    def __init__(self) -> None:
        self._batch: LocalBatch | None = None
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
    def _held(self) -> LocalBatch:
        assert self._batch
        return self._batch

    def _begin(self, version: str, setup: Setup) -> None:
        if version != VERSION:
            raise PoplarError(f"it has Poplar {VERSION}, and the server has {version}")
        if self._batch:
            self._batch.close()
        self._batch = LocalBatch(
            setup.scheme,
            setup.agg_id,
            setup.verify_key,
            setup.ctx,
            threads=setup.threads,
            memory=setup.memory,
            directory=setup.directory or resources.scratch_folder(),
        )

    def _add(self, nonces: U8, public: U8, inputs: U8) -> None:
        self._held.add(nonces, public, inputs)

    def _exclude(self, positions: NDArray[np.intp]) -> None:
        self._held.exclude(positions)

    # Messages travel as arrays, which Ray's receiver reads in place.

    def _sketch(self, param: AggParam) -> U8:
        return np.frombuffer(self._held.sketch(param), np.uint8)

    def _check(self, peer_first: U8) -> U8:
        return np.frombuffer(self._held.check(peer_first.tobytes()), np.uint8)

    def _finish(self, peer_second: U8) -> tuple[bytes, NDArray[np.intp]]:
        before = self._held.live.copy()
        share = self._held.finish(peer_second.tobytes())
        return share, np.flatnonzero(before & ~self._held.live)

    def _open(self, leaves: list[bytes]) -> U8:
        return np.frombuffer(self._held.open(leaves), np.uint8)
