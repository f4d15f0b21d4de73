"""The collector: asks the leader for its status, and for a batch's result.

It keeps no state. The leader offers the same batch until a collector acknowledges its end, so
a collector that dies at any moment loses nothing. A member with a default is one that the leader
of release 0.1 does not send.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from msgspec import Meta

from poplar._validation import decode
from poplar.client.endpoint import Endpoint
from poplar.errors import AbortError, PoplarError, ProtocolError
from poplar.queries.result import Result
from poplar.task.dap import printable
from poplar.task.links import UnavailableError
from poplar.task.task import CollectorConfig

T = TypeVar("T")
_Whole: TypeAlias = Annotated[int, Meta(ge=0, lt=2**62)]
Cure: TypeAlias = Literal["abort", "collect --accept-dropped"]

_LIMIT = 1 << 30  # a result can hold many strings of 4 MiB
_THINKING = 5.0  # seconds that the leader may take to sync, to try the helper, or in a long poll


@dataclass
class BatchStatus:
    """`error` is why the batch ended without a result, or else what it has `waited` for."""

    id: _Whole
    state: str
    reports: _Whole
    level: _Whole
    progress: Annotated[float, Meta(ge=0, le=1)]
    stalled: bool
    error: str | None
    dropped: _Whole = 0
    closed: str | None = None
    acknowledged: bool | None = None
    waited: float = 0.0
    cure: Cure | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.state, self.error = printable(self.state), self.error and printable(self.error)
        self.closed = self.closed and printable(self.closed)
        self.warnings = [*map(printable, self.warnings)]

    @property
    def ended(self) -> bool:
        return self.state not in ("closing", "running")


@dataclass
class _Collection(BatchStatus):
    result: dict[str, Any] | None = None


@dataclass
class Status:
    """`pending` reports are in no batch yet.

    Of those, `unforwarded` have not reached the helper, and it has refused `pending_dropped`.
    """

    pending: _Whole
    unforwarded: _Whole
    min_batch: _Whole
    helper_error: str | None
    batches: list[BatchStatus]
    pending_dropped: _Whole = 0
    needed: _Whole | None = None
    account: dict[str, _Whole] | None = None
    cure: Cure | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.helper_error = self.helper_error and printable(self.helper_error)
        self.warnings = [*map(printable, self.warnings)]


class HeldUpError(PoplarError):
    """A batch has not ended, and is not getting on."""

    def __init__(self, message: str, batch: BatchStatus) -> None:
        super().__init__(message)
        self.batch = batch


class Collector:
    """Gives up after `timeout` seconds without progress. `waiting` hears why the leader is away."""

    def __init__(
        self,
        config: CollectorConfig,
        timeout: float,
        waiting: Callable[[UnavailableError], None] | None = None,
    ) -> None:
        self._task = config.task
        self._leader = Endpoint("leader", config.task.leader, config.task.ca_for(0), config.token)
        self._timeout = timeout
        self._waiting = waiting

    def status(self) -> Status:
        return self._call("GET", "status", _parser(Status))

    def collect(
        self,
        batch_id: int | None,
        progress: Callable[[BatchStatus], None],
        *,
        accept_dropped: bool = False,
    ) -> tuple[int, Result]:
        """Wait for this batch; with None, for the unacknowledged batch or else a new one.

        Call `acknowledge` once the result is safe. A batch that failed is acknowledged here.
        """
        if batch_id is None:
            batch = self._batch("POST", "collections" + "?accept_dropped=1" * accept_dropped)
        else:
            batch = self._batch("GET", f"collections/{batch_id}")
        began = time.monotonic()
        stuck_since = None
        while not batch.ended:
            if batch.stalled:
                raise HeldUpError(f"batch {batch.id} is held up: {batch.error}", batch)
            now = time.monotonic()
            stuck_since = (stuck_since or max(now - batch.waited, began)) if batch.error else None
            if stuck_since and now - stuck_since >= self._timeout:
                waited = f"has made no progress for {now - stuck_since:.0f} s"
                raise HeldUpError(f"batch {batch.id} {waited}: {batch.error}", batch)
            progress(batch)
            last, batch = batch, self._batch("GET", f"collections/{batch.id}?wait=1")
            if batch.progress > last.progress or batch.waited < last.waited:
                stuck_since = None
        if batch.state != "done":
            self.acknowledge(batch.id)
            kind = AbortError if batch.state == "aborted" else ProtocolError
            raise kind(f"batch {batch.id} was {batch.state}: {batch.error}")
        if batch.warnings:
            progress(batch)
        return batch.id, self._result(batch)

    def acknowledge(self, batch_id: int) -> None:
        """Let the next collection start a new batch. This one can still be fetched by its ID."""
        self._call("POST", f"collections/{batch_id}/ack", bytes)

    def abort(self) -> BatchStatus | None:
        """End the unfinished batch, if there is one, and return how it ended."""
        batch = next((batch for batch in self.status().batches if not batch.ended), None)
        if batch is None:
            return None
        deadline = time.monotonic() + self._timeout + _THINKING
        while not batch.ended:
            if time.monotonic() > deadline:
                cause = batch.error or "the leader is still stopping its work"
                raise PoplarError(f"batch {batch.id} has not ended yet: {cause}")
            # Asked again each time, as a leader that restarts may not have recorded the wish.
            self._call("POST", f"collections/{batch.id}/abort", bytes)
            batch = self._batch("GET", f"collections/{batch.id}?wait=1")
        if batch.state != "done":
            self.acknowledge(batch.id)
        return batch

    def _result(self, batch: _Collection) -> Result:
        try:
            result = Result.from_dict(batch.result or {})
        except PoplarError:
            raise ProtocolError(f"the leader's result for batch {batch.id} is malformed") from None
        return replace(result, task=self._task.name, batch=batch.id, dropped=batch.dropped)

    def _batch(self, method: str, path: str) -> _Collection:
        return self._call(method, path, _parser(_Collection))

    def _call(self, method: str, path: str, parse: Callable[[bytes], T]) -> T:
        return self._leader.request(
            method,
            f"tasks/{self._task.name}/{path}",
            patience=self._timeout,
            limit=_LIMIT,
            waiting=self._waiting,
            thinking=_THINKING,
            parse=parse,
        )


def _parser(shape: type[T]) -> Callable[[bytes], T]:
    return lambda answer: decode(answer, shape, ProtocolError)
