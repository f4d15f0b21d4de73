"""What the leader's server and the helper's have in common."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar

from aiohttp import web

from poplar.errors import PoplarError
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.rules import Limits
from poplar.protocol.terms import Terms
from poplar.server.exchange import Tokens, current_task, log
from poplar.server.intake import Intake, Room
from poplar.server.metrics import Metrics
from poplar.server.waiting import Retries
from poplar.server.workers import Workers
from poplar.store.batches import BatchRecord, State
from poplar.store.journal import StoredJournal
from poplar.store.keys import Keyring
from poplar.store.store import Reply, Store
from poplar.task.dap import Problem, ReportError
from poplar.task.opening import Opened, open_upload, refuse_all
from poplar.task.task import AggregatorConfig

T = TypeVar("T")
Role = TypeVar("Role", Leader, Helper)
# A method, a path under the task's, a name for the metrics, and the method of the task's server.
Route: TypeAlias = tuple[str, str, str, Callable[[Any, web.Request], Awaitable[web.StreamResponse]]]
Loop: TypeAlias = Callable[[], Coroutine[None, None, None]]

_ERASE_CHECK = 10.0  # seconds


@dataclass(frozen=True)
class Shared:
    """What all of a server's tasks have in common."""

    workers: Workers
    keys: Keyring
    metrics: Metrics = field(default_factory=Metrics)
    room: Room = field(default_factory=Room)


class Service(Generic[Role]):
    """One task's resources on a server, and its role in the batch that is running."""

    journal: StoredJournal  # the role's

    def __init__(
        self, config: AggregatorConfig, store: Store, shared: Shared, role: type[Role]
    ) -> None:
        self.task = config.task
        self.store = store
        self.shared = shared
        self.configure(config)
        self.intake = Intake(store, shared.room, self._count_reports, self._batch_loaded)
        # Roles are not thread-safe: all but `cancel` and the progress is done on this thread.
        self.thread = ThreadPoolExecutor(1, "poplar-role", current_task.set, (self.task.name,))
        self.role: Role | None = None
        self.stopping = False
        self._role_type: type[Role] = role
        self._cancelled = threading.Event()

    def configure(self, config: AggregatorConfig) -> None:
        """Take the settings that the task's ID does not cover."""
        self.config, self.tokens = config, Tokens(config)

    def open(self, body: bytes) -> Opened:
        """Our shares of an upload or, on the helper, of what the leader forwards."""
        config, keys = self.config, self.shared.keys.pairs
        if config.retired:
            if not body:  # It asks whether reports would be taken.
                raise Problem(409, "the task is retired, and takes no more reports")
            return refuse_all(body, config.agg_id, ReportError.TASK_EXPIRED)
        if config.agg_id:
            return self.shared.workers.open(self.task, keys, body)
        return open_upload(self.task, keys, body)

    def gauges(self) -> dict[str, float]:
        role, store = self.role, self.store
        done = (batch for batch in reversed(store.batches.values()) if batch.state == State.DONE)
        gauges = {
            "pending_reports": store.pending,
            "collection_progress": role.progress if role else 0.0,
            "retired": self.config.retired,
        }
        if last := next(done, None):
            gauges["last_result_age_seconds"] = max(time.time() - last.began, 0)
        if windows := self.task.windows:
            gauges["window_seconds"] = windows.every
            gauges["grace_seconds"] = windows.grace
        return gauges

    def _count_reports(self, outcome: str, reports: int) -> None:
        self.shared.metrics.reports.labels(self.task.name, outcome).inc(reports)

    def _batch_loaded(self) -> bool:
        role = self.role
        return role is not None and role.party.loaded

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Run a function on the role's thread, after all that was asked of it before."""
        return await asyncio.get_running_loop().run_in_executor(self.thread, function, *arguments)

    async def erase_leftovers(self) -> None:
        """For ever: finish an erasure that a full or failing disk has cut short."""
        retries = Retries("erasing spent shares")
        while True:
            await asyncio.sleep(_ERASE_CHECK)
            try:
                if not self.store.erased:
                    await asyncio.to_thread(self.store.finish_erasing)
                retries.succeeded()
            except PoplarError as error:
                retries.show(error)

    def resume(self, batch: BatchRecord) -> Role:
        """The role for a running batch, rebuilt from the journal if there is none."""
        if self.role is None:
            cancelled = self._cancelled = threading.Event()
            source, self.journal = self.store.source(batch), self.store.journal(batch)
            self.role = self._role_type(
                self.task.query_over(batch.joined),
                self.config.verify_key,
                batch.reports,
                lambda: self.shared.workers.batch(
                    self.config, self.store.scratch, source, cancelled
                ),
                terms=Terms(batch.protocol or 1, batch.basis, batch.closing),
                limits=Limits(self.task.min_batch, self.task.max_rejected),
                journal=self.journal,
            )
        if self.stopping:  # `cancel` may have come while there was no role
            self.cancel()
        return self.role

    def cancel(self) -> None:
        """Make the role's thread give up what it is doing."""
        self._cancelled.set()
        if role := self.role:
            role.cancel()

    def release(self) -> None:
        role, self.role = self.role, None
        if role:
            role.close()

    def end(
        self, batch: BatchRecord, *, result: bytes | None = None, reply: Reply | None = None
    ) -> None:
        """Record how a batch ended, and free all that it held."""
        if role := self.role:
            batch = replace(batch, message_limit=role.party.message_limit)
        self.release()
        self.store.end(batch, result=result, reply=reply)
        self.shared.metrics.batches.labels(self.task.name, batch.state).inc()
        level = logging.INFO if batch.state == State.DONE else logging.WARNING
        cause = f": {batch.error}" if batch.error else ""
        log.log(level, "batch %d %s%s", batch.id, batch.state, cause)

    def close(self) -> None:
        self.stopping = True
        self.cancel()
        self.intake.close()
        self.thread.shutdown(cancel_futures=True)
        self.release()
