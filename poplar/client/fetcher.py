"""A collector's requests to the leader: for its status, and for batches' results.

It keeps no state. The leader offers the same batch until a collector acknowledges its end, so
a collector that dies at any moment loses nothing. A member with a default is one that the leader
of release 0.1 does not send.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from multiprocessing.pool import ThreadPool
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, TypeVar

from msgspec import Meta

from poplar._validation import decode
from poplar.client.endpoint import Endpoint
from poplar.errors import AbortError, PoplarError, ProtocolError
from poplar.queries.result import Result, Window
from poplar.task.dap import Problem, printable
from poplar.task.links import UnavailableError
from poplar.task.task import CollectorConfig

T = TypeVar("T")
_Whole: TypeAlias = Annotated[int, Meta(ge=0, lt=2**62)]
Cure: TypeAlias = Literal["abort", "collect --accept-dropped"]

_LIMIT = 1 << 30  # a result can hold many strings of 4 MiB
_THINKING = 5.0  # seconds that the leader may take to sync, to try the helper, or in a long poll
_AT_ONCE, _PAGE = 4, 32  # results that are on their way together, and between reports of progress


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
    window: Window | None = None
    expired: bool = False

    def __post_init__(self) -> None:
        self.state, self.error = printable(self.state), self.error and printable(self.error)
        self.closed = self.closed and printable(self.closed)
        self.warnings = [*map(printable, self.warnings)]

    @property
    def ended(self) -> bool:
        return self.state not in ("closing", "running")

    @property
    def abortable(self) -> bool:
        """Release 0.1, which leaves out `acknowledged`, cannot give up a batch that is closing."""
        return self.state == "running" or self.acknowledged is not None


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
    retired: bool = False
    next_closing: str | None = None
    oldest_batch: _Whole | None = None

    def __post_init__(self) -> None:
        self.next_closing = self.next_closing and printable(self.next_closing)
        self.helper_error = self.helper_error and printable(self.helper_error)
        self.warnings = [*map(printable, self.warnings)]

    @property
    def more_to_come(self) -> bool:
        return not self.retired or self.pending - self.pending_dropped >= (self.needed or 1)


class History(NamedTuple):
    """The kept `results`, and the batches `without` one that lie among them. Oldest first."""

    results: list[Result]
    without: list[BatchStatus]
    status: Status


class HeldUpError(PoplarError):
    """A batch has not ended, and is not getting on."""

    def __init__(self, message: str, batch: BatchStatus) -> None:
        super().__init__(message)
        self.batch = batch


class Fetcher:
    """Gives up after `timeout` seconds without progress. `waiting` hears why the leader is away."""

    def __init__(
        self,
        config: CollectorConfig,
        timeout: float,
        waiting: Callable[[UnavailableError], None] | None = None,
    ) -> None:
        self.task = config.task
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

        With windows, None stands for the newest batch.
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
        if batch.expired:
            raise PoplarError(f"the result of batch {batch.id} has expired, and is erased")
        if batch.warnings:
            progress(batch)
        return batch.id, self._result(batch)

    def acknowledge(self, batch_id: int) -> None:
        """Let the next collection start a new batch. This one can still be fetched by its ID."""
        if not self.task.windows:
            self._call("POST", f"collections/{batch_id}/ack", bytes)

    def history(
        self, last: int | None = None, progress: Callable[[float], None] = lambda _: None
    ) -> History:
        """All results, or the `last` so many. This changes nothing at the leader."""
        status = self.status()
        newest = status.batches[-1].id if status.batches else 0
        numbers = range(newest, (status.oldest_batch or 1) - 1, -1)
        results: list[Result] = []
        without: list[BatchStatus] = []
        asked = 0
        # Unlike an executor's, these threads do not make Ctrl-C wait for a request's time-out.
        with ThreadPool(_AT_ONCE) as pool:
            while asked < len(numbers) and len(results) != last:
                page = numbers[asked : asked + min(_PAGE, last - len(results) if last else _PAGE)]
                for batch in filter(None, pool.imap(self._kept, page)):
                    if batch.state == "done" and not batch.expired:
                        results.append(self._result(batch))
                    else:
                        without.append(batch)
                asked += len(page)
                progress(max(asked / len(numbers), len(results) / last if last else 0))
        return History(results[::-1], without[::-1], status)

    def _kept(self, batch_id: int) -> _Collection | None:
        """None for a batch that the leader has forgotten."""
        try:
            return self._batch("GET", f"collections/{batch_id}")
        except Problem as problem:
            # A task that is no longer served gives 404 too, but with a type.
            if (problem.status, problem.type) != (404, "about:blank"):
                raise
            return None

    def abort(self) -> BatchStatus | None:
        """End the unfinished batch, if there is one, and return how it ended."""
        batch = next((batch for batch in self.status().batches if not batch.ended), None)
        if batch is None:
            return None
        if not batch.abortable:
            raise PoplarError(
                f"batch {batch.id} is still closing, and a leader of release 0.1 cannot give that "
                "up: upgrade the leader"
            )
        deadline = time.monotonic() + self._timeout + _THINKING
        while not batch.ended:
            if time.monotonic() > deadline:
                cause = batch.error or "the leader is still stopping its work"
                raise PoplarError(f"batch {batch.id} has not ended yet: {cause}")
            # Asked again each time, as a leader that restarts may not have recorded the wish.
            try:
                self._call("POST", f"collections/{batch.id}/abort", bytes)
            except Problem as problem:
                if problem.status != 409:  # release 0.1's answer if the batch has just finished
                    raise
            batch = self._batch("GET", f"collections/{batch.id}?wait=1")
        if batch.state != "done":
            self.acknowledge(batch.id)
        return batch

    def _result(self, batch: _Collection) -> Result:
        try:
            result = Result.from_dict(batch.result or {})
        except PoplarError:
            raise ProtocolError(f"the leader's result for batch {batch.id} is malformed") from None
        return replace(result, task=self.task.name, batch=batch.id, dropped=batch.dropped)

    def _batch(self, method: str, path: str) -> _Collection:
        return self._call(method, path, _parser(_Collection))

    def _call(self, method: str, path: str, parse: Callable[[bytes], T]) -> T:
        return self._leader.request(
            method,
            f"tasks/{self.task.name}/{path}",
            patience=self._timeout,
            limit=_LIMIT,
            waiting=self._waiting,
            thinking=_THINKING,
            parse=parse,
        )


def _parser(shape: type[T]) -> Callable[[bytes], T]:
    return lambda answer: decode(answer, shape, ProtocolError)
