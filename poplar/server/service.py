"""What the leader's server and the helper's have in common."""

import asyncio
import logging
import shutil
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Generic, TypeAlias, TypeVar

from poplar.errors import PoplarError
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.rules import Limits
from poplar.protocol.terms import Terms
from poplar.server.exchange import Tokens, log
from poplar.server.intake import Intake
from poplar.server.metrics import AccountCollector, Metrics
from poplar.server.waiting import Retries
from poplar.server.workers import Workers
from poplar.store.batches import BatchRecord, State
from poplar.store.journal import StoredJournal
from poplar.store.store import Reply, Store
from poplar.task.task import AggregatorConfig

T = TypeVar("T")
Role = TypeVar("Role", Leader, Helper)
Loop: TypeAlias = Callable[[], Coroutine[None, None, None]]

_ERASE_CHECK = 10.0  # seconds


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
        self.intake = Intake(store, metrics, self._batch_loaded)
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
        metrics.registry.register(AccountCollector(lambda: store.account))
        progress = metrics.gauge("collection_progress", "How much of the running batch is done")
        progress.set_function(self._progress)
        free = metrics.gauge("disk_free_bytes", "Free space on the data folder's disk")
        free.set_function(lambda: shutil.disk_usage(store.folder).free)

    def _progress(self) -> float:
        role = self.role
        return role.progress if role else 0.0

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
                self.task.query,
                self.config.verify_key,
                batch.reports,
                lambda: self.workers.batch(source, cancelled),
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
        self.metrics.batches.labels(batch.state).inc()
        level = logging.INFO if batch.state == State.DONE else logging.WARNING
        cause = f": {batch.error}" if batch.error else ""
        log.log(level, "batch %d %s%s", batch.id, batch.state, cause)

    def close(self) -> None:
        self.stopping = True
        self.cancel()
        self.intake.close()
        self.thread.shutdown(cancel_futures=True)
        self.release()
