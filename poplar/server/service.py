"""What the leader's server and the helper's have in common."""

import logging
import shutil
import threading
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeAlias, TypeVar

from poplar.errors import InputError
from poplar.protocol.party import Limits
from poplar.protocol.roles import Helper, Leader
from poplar.server.exchange import INVALID_BATCH_SIZE, Tokens, log
from poplar.server.intake import Intake
from poplar.server.metrics import Metrics
from poplar.server.workers import Workers
from poplar.store.journal import StoredJournal
from poplar.store.store import BatchRecord, State, Store
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig

Role = TypeVar("Role", Leader, Helper)
Loop: TypeAlias = Callable[[], Coroutine[None, None, None]]


class Service(Generic[Role]):
    """One aggregator's resources, and its role in the batch that is running."""

    journal: StoredJournal  # the role's

    def __init__(
        self, config: AggregatorConfig, store: Store, workers: Workers, role: type[Role]
    ) -> None:
        self.config = config
        self.task = config.task
        self.store = store
        self.workers = workers
        self.metrics = metrics = Metrics()
        self.intake = Intake(store, metrics)
        self.tokens = Tokens(
            {
                "helper": config.helper_token,
                "collector": config.collector_token,
                "upload": config.upload_token,
            }
        )
        # Roles are not thread-safe: all but `cancel` and the progress is done on this thread.
        self.thread = ThreadPoolExecutor(1, "poplar-role")
        self.role: Role | None = None
        self.stopping = False
        self._role_type: type[Role] = role
        self._cancelled = threading.Event()

        pending = metrics.gauge("pending_reports", "Stored reports that are in no batch yet")
        pending.set_function(lambda: store.pending)
        progress = metrics.gauge("collection_progress", "How much of the running batch is done")
        progress.set_function(self._progress)
        free = metrics.gauge("disk_free_bytes", "Free space on the data folder's disk")
        free.set_function(lambda: shutil.disk_usage(store.folder).free)

    def _progress(self) -> float:
        role = self.role
        return role.progress if role else 0.0

    def check_size(self, reports: int, which: str) -> None:
        """Refuse a batch that is too small, before any of its reports is used."""
        try:
            if reports < self.task.min_batch:
                raise InputError(
                    f"too few reports: {reports:,} {which}, "
                    f"and the minimum batch size is {self.task.min_batch:,}"
                )
            self.task.query.check_batch(reports)
        except InputError as error:
            raise Problem(400, str(error), INVALID_BATCH_SIZE) from None

    def message_limit(self, batch: BatchRecord) -> int:
        """The most bytes in a step's message: room for the widest level, and for the sketch."""
        return (1 << 30) + 256 * batch.reports

    def resume(self, batch: BatchRecord) -> Role:
        """The role for a running batch, rebuilt from the journal if there is none."""
        if self.role is None:
            cancelled = self._cancelled = threading.Event()
            source, self.journal = self.store.source(batch), self.store.journal(batch)
            self.role = self._role_type(
                self.task.query,
                self.config.verify_key,
                batch.reports,
                lambda: self.workers.batch(source, cancelled),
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

    def end(self, batch: BatchRecord, entries: Mapping[str, bytes] = {}) -> None:
        """Record how a batch ended, and free all that it held."""
        self.store.end(batch, entries)
        self.metrics.batches.labels(batch.state).inc()
        level = logging.INFO if batch.state == State.DONE else logging.WARNING
        cause = f": {batch.error}" if batch.error else ""
        log.log(level, "batch %d %s%s", batch.id, batch.state, cause)
        self.release()

    def close(self) -> None:
        self.stopping = True
        self.cancel()
        self.intake.close()
        self.thread.shutdown(cancel_futures=True)
        self.release()
