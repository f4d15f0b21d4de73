"""What runs on the cluster: a LocalBatch of some of the reports."""

import threading
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from poplar.crypto.core import U8
from poplar.crypto.scheme import Scheme
from poplar.engine import resources
from poplar.engine.batch import LocalBatch, Positions
from poplar.errors import DecodeError, PoplarError, ProtocolError

try:
    VERSION = metadata.version("poplar-heavy-hitters")
except metadata.PackageNotFoundError:
    VERSION = "from a source tree"

# A method of LocalBatch, and its arguments. Until it is sent, an argument may be a function of a
# worker's first report and the one after its last.
Call: TypeAlias = tuple[Any, ...]

REFUSALS = (ProtocolError, DecodeError)  # the errors that leave a batch as it was


class LostError(PoplarError):
    """The worker does not hold what the call builds on."""


@dataclass(frozen=True)
class Setup:
    """What a worker's LocalBatch is made from. No `directory` means its machine's own."""

    scheme: Scheme
    agg_id: int
    verify_key: bytes = field(repr=False)
    ctx: bytes
    threads: int
    memory: int | None
    directory: Path | None


class Answer(NamedTuple):
    round: U8 = np.empty(0, np.uint8)  # Ray copies an array less often than bytes.
    failed: Positions = np.empty(0, np.intp)
    share: bytes = b""


class Worker:
    """Ray restarts a lost worker empty, and may deliver a request twice. Requests are numbered, so
    that either is noticed before it can give a wrong answer.
    """

    def __init__(self) -> None:
        self._batch: LocalBatch | None = None
        self._number = 0
        self._lock = threading.Lock()

    def fraction(self) -> float:
        """Answers during a request too."""
        batch = self._batch
        return batch.fraction if batch else 0.0

    def begin(self, number: int, version: str, setup: Setup) -> None:
        if version != VERSION:
            raise PoplarError(f"it has Poplar {VERSION}, and the server has {version}")
        with self._lock:
            if number <= self._number:
                raise LostError
            if self._batch:
                self._batch.close()
            self._number = number
            self._batch = LocalBatch(
                setup.scheme,
                setup.agg_id,
                setup.verify_key,
                setup.ctx,
                threads=setup.threads,
                memory=setup.memory,
                directory=setup.directory or resources.scratch_folder(),
            )

    def run(self, number: int, calls: list[Call]) -> Answer | PoplarError:
        """Makes each call on the batch, and returns the last one's answer or refusal."""
        with self._lock:
            if self._batch is None or number != self._number + 1:
                raise LostError
            self._number = number
            for call in calls[:-1]:
                _answer(self._batch, *call)
            try:
                return _answer(self._batch, *calls[-1])
            except REFUSALS as refusal:
                return refusal


def _answer(batch: LocalBatch, method: str, *arguments: Any) -> Answer:
    match method:
        case "add":
            batch.add(*arguments[0].check())
        case "exclude":
            batch.exclude(*arguments)
        case "sketch":
            return Answer(np.frombuffer(batch.sketch(*arguments), np.uint8))
        case "check":
            second = batch.check(*map(bytes, arguments))
            return Answer(np.frombuffer(second, np.uint8), share=batch.total)
        case "judge":
            return Answer(failed=batch.judge(*map(bytes, arguments)))
        case "verify":
            return Answer(failed=batch.verify(*map(bytes, arguments)), share=batch.total)
        case "finish" | "open":
            return Answer(share=getattr(batch, method)(*arguments))
    return Answer()
