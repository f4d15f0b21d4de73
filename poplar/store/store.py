"""One aggregator's data folder: its key, reports, batches and journal.

Reports are numbered as they arrive. A batch takes up a range of numbers that starts where the last
one ended, which is why no report can join two (rule 2). docs/deployment.md has the format.
"""

import fcntl
import json
import os
import shutil
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poplar.errors import InputError, ResourceError
from poplar.store.database import Database
from poplar.store.journal import StoredJournal
from poplar.store.records import DamageError, RecordLog, sync
from poplar.store.source import ReportSource, Rows
from poplar.task.dap import ID_SIZE
from poplar.task.hpke import KeyPair
from poplar.task.opening import Accepted, sealed_size
from poplar.task.task import Task

ROLES = ("leader", "helper")
RESERVE = 64 << 20  # free bytes kept for the journal, or a tenth of a smaller disk


class State(StrEnum):
    CLOSING = "closing"
    RUNNING = "running"
    DONE = "done"
    ABORTED = "aborted"
    REFUSED = "refused"  # it used no report, and gives its range back


@dataclass(frozen=True)
class BatchRecord:
    """A batch of `reports` reports, out of those numbered from `start` up to `stop`."""

    id: int
    state: str
    start: int
    stop: int
    reports: int
    began: float  # POSIX time
    error: str | None = None
    acknowledged: bool = False  # a collector has seen how it ended
    owed: bool = False  # the helper has yet to hear that it was aborted

    @property
    def ended(self) -> bool:
        return self.state not in (State.CLOSING, State.RUNNING)


class Store:
    """Methods block, may be called from any thread, and have made their change durable on return.

    Attributes and properties do not block. They show only what is durable.
    """

    def __init__(self, folder: Path, task: Task, agg_id: int) -> None:
        self.folder = folder = folder.absolute()
        self.scratch = folder / "scratch"
        self._scheme = scheme = task.scheme
        self._lock = threading.Lock()
        try:
            with ExitStack() as stack:
                stack.callback(os.close, _lock_folder(folder))
                self._database = Database(folder)
                stack.callback(self._database.close)
                self.key = self._claim(task, agg_id)
                self.count = self._number("count")
                # How many of the leader's reports the helper has taken, as this side knows it.
                self.forwarded = self._number("forwarded")
                batches = map(self._batch, self._database.under("batch/"))
                self.batches = {b.id: b for b in sorted(batches, key=lambda b: b.id)}
                size = ID_SIZE + scheme.public_share_size + scheme.input_share_size
                self._shares = RecordLog(folder / "shares", size)
                self._outbox = None if agg_id else RecordLog(folder / "outbox", sealed_size(task))
                self.scratch.mkdir(mode=0o700, exist_ok=True)
                sync(folder)
                self._recover()
                self._resources = stack.pop_all()
        except OSError as error:
            raise InputError(f"cannot use {folder} as a data folder: {error.strerror}") from None

    def _claim(self, task: Task, agg_id: int) -> KeyPair:
        owner = self._database.get("owner")
        if self._database.get("commits") is None:
            key = KeyPair.generate()
            self._database.write({"owner": bytes([agg_id]) + task.id + key.secret})
            return key
        if not owner or owner[0] >= len(ROLES):
            raise DamageError(self._database.path, "lacks the server's key")
        if owner[1:33] != task.id:
            raise InputError(f"{self.folder} belongs to another task")
        if owner[0] != agg_id:
            raise InputError(f"{self.folder} belongs to this task's {ROLES[owner[0]]}")
        return KeyPair(owner[33:])

    def _number(self, name: str) -> int:
        return int.from_bytes(self._database.get(name) or b"")

    def _batch(self, record: bytes) -> BatchRecord:
        with suppress(ValueError, TypeError, RecursionError):
            batch = BatchRecord(**json.loads(record))
            numbers = batch.start, batch.stop, batch.reports
            whole = all(type(number) is int for number in (batch.id, *numbers))
            if whole and min(batch.start, batch.stop) >= 0 and max(numbers) <= self.count:
                return batch
        raise DamageError(self._database.path, "has a malformed record of a batch")

    def _recover(self) -> None:
        self._shares.check(self._oldest, self.count)
        if self._outbox:
            self._outbox.check(self.forwarded, self.count)
        self._cut()
        self._erase()

    @property
    def current(self) -> BatchRecord | None:
        """The newest batch. All others have ended."""
        return next(reversed(self.batches.values()), None)

    @property
    def first_pending(self) -> int:
        """The number of the first report that no batch has taken up."""
        batch = self.current
        return 0 if not batch else batch.start if batch.state == State.REFUSED else batch.stop

    @property
    def pending(self) -> int:
        first = self.first_pending
        return self.count - first

    @property
    def forwardable(self) -> int:
        """Where forwarding stops for now: the helper gets nothing past a batch that is closing."""
        # `count` is read first: once it has passed a batch's end, that batch is visible.
        count, batch = self.count, self.current
        return batch.stop if batch and batch.state == State.CLOSING else count

    @property
    def _oldest(self) -> int:
        batch = self.current
        return batch.start if batch and not batch.ended else self.first_pending

    def append(self, reports: Sequence[Accepted], forwarded: int = 0) -> list[bool]:
        """Store the new reports. False marks one whose ID came before with another public share."""
        with self._lock, self._writing():
            found = self._database.find([report.label[:ID_SIZE] for report in reports])
            known = {report_id: label for report_id, (_, label) in found.items()}
            new = []
            for report in reports:
                if report.label[:ID_SIZE] not in known:
                    known[report.label[:ID_SIZE]] = report.label
                    new.append(report)
            forwarded = max(self.forwarded, forwarded)
            if new:
                self._write_records(new)
            if new or forwarded > self.forwarded:
                count = self.count + len(new)
                self._database.write(
                    {"count": count.to_bytes(8), "forwarded": forwarded.to_bytes(8)},
                    reports=enumerate((report.label for report in new), self.count),
                )
                self.count, self.forwarded = count, forwarded
        return [known[report.label[:ID_SIZE]] == report.label for report in reports]

    def _write_records(self, new: Sequence[Accepted]) -> None:
        # Collecting is what frees the disk, so an upload may not take the space that it needs.
        disk = shutil.disk_usage(self.folder)
        batch = self.current
        waiting = self.pending + (batch.reports if batch and batch.state == State.CLOSING else 0)
        needed = min(RESERVE, disk.total // 10) + (waiting + len(new)) * self._scheme.stored_size
        if disk.free < needed + len(new) * sum(log.view.size for log in self._logs()):
            raise ResourceError(
                f"the disk of {self.folder} is full, but for the space that collecting needs"
            )
        try:
            shares = [(r.label[:ID_SIZE], r.public_share, r.input_share) for r in new]
            self._shares.append(self.count, shares)
            if self._outbox:
                self._outbox.append(self.count, [(report.sealed,) for report in new])
        except OSError:
            self._cut()
            raise

    def outgoing(self, start: int, stop: int) -> tuple[Rows, Rows, Rows]:
        """The IDs, public shares and sealed parts of reports that the helper does not have yet."""
        assert self._outbox
        ids, public, _ = self._source(np.array([[start, stop]])).read(0, stop - start)
        return ids, public, self._outbox.view.read(start, stop)

    def mark_forwarded(self, forwarded: int) -> None:
        assert self._outbox
        with self._lock, self._writing():
            self._database.write({"forwarded": forwarded.to_bytes(8)})
            self.forwarded = forwarded
            # One short, so that a trickle of uploads does not make a new file each.
            self._outbox.drop(forwarded - 1, self.count)

    def labels(self, start: int, stop: int) -> bytes:
        return self._database.labels(start, stop)

    def any_used(self, ids: Sequence[bytes]) -> bool:
        """Whether an earlier batch took up any of these reports."""
        first = self.first_pending
        return any(number < first for number, _ in self._database.find(ids).values())

    def begin(self) -> BatchRecord:
        """Start to close a batch of all the pending reports, on the leader."""
        with self._lock:
            last = self.current.id if self.current else 0
            start, stop = self.first_pending, self.count
            batch = BatchRecord(last + 1, State.CLOSING, start, stop, stop - start, time.time())
            return self._save(batch)

    def start(
        self, batch: BatchRecord, members: NDArray[np.int64], notes: Mapping[str, bytes]
    ) -> BatchRecord:
        """Fix a batch's reports, by their numbers and in their order. Drop older batches' notes."""
        breaks = np.flatnonzero(np.diff(members) != 1)
        runs = np.column_stack((members[np.r_[0, breaks + 1]], members[np.r_[breaks, -1]] + 1))
        entries = {f"note/{name}": value for name, value in notes.items()}
        entries[f"run/{batch.id}/members"] = runs.astype(">i8").tobytes()
        with self._lock:
            batch = replace(batch, state=State.RUNNING, reports=len(members))
            return self._save(batch, entries, "note/")

    def end(self, batch: BatchRecord, entries: Mapping[str, bytes] = {}) -> BatchRecord:
        """Record how a batch ended, and delete its shares and its journal. Its IDs stay."""
        with self._lock, self._writing():
            self._save(batch, entries, f"run/{batch.id}/")
            self._erase()
        return batch

    def update(self, batch_id: int, **changes: Any) -> BatchRecord:
        with self._lock:
            return self._save(replace(self.batches[batch_id], **changes))

    def get(self, name: str) -> bytes | None:
        """An entry that `end` was given, or "note/" and the name of a note."""
        return self._database.get(name)

    def source(self, batch: BatchRecord) -> ReportSource:
        """The reports of a running batch."""
        members = self._database.get(f"run/{batch.id}/members")
        if members and len(members) % 16 == 0:
            runs = np.frombuffer(members, ">i8").astype(np.int64).reshape(-1, 2)
            starts, stops = runs.T
            inside = (batch.start <= starts) & (starts < stops) & (stops <= batch.stop)
            if inside.all() and (stops - starts).sum() == batch.reports:
                return self._source(runs)
        raise DamageError(self._database.path, f"lacks the members of batch {batch.id}")

    def journal(self, batch: BatchRecord) -> StoredJournal:
        return StoredJournal(self._database, f"run/{batch.id}/journal/")

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def _source(self, runs: NDArray[np.int64]) -> ReportSource:
        return ReportSource(self._shares.view, runs, self._scheme.public_share_size)

    def _save(
        self, batch: BatchRecord, entries: Mapping[str, bytes] = {}, forget: str | None = None
    ) -> BatchRecord:
        record = json.dumps(asdict(batch)).encode()
        self._database.write({f"batch/{batch.id}": record, **entries}, forget=forget)
        if batch.id not in self.batches:
            for log in self._logs():
                log.rotate()
        self.batches = self.batches | {batch.id: batch}  # a copy, as readers take no lock
        return batch

    def _logs(self) -> list[RecordLog]:
        return [log for log in (self._shares, self._outbox) if log]

    def _cut(self) -> None:
        for log in self._logs():
            log.cut(self.count)

    def _erase(self) -> None:
        self._shares.drop(self._oldest, self.count)
        if self._outbox:
            self._outbox.drop(self.forwarded, self.count)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ResourceError(f"cannot write in {self.folder}: {error.strerror}") from None


def _lock_folder(folder: Path) -> int:
    """Make the folder if need be, and hold it until the descriptor closes or the process dies."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not any(folder.iterdir()):  # a folder with other files in it is not ours to restrict
        with suppress(PermissionError):  # nor is a mounted volume that another user owns
            folder.chmod(0o700)
            sync(folder.parent)
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder} is in use by another server") from None
    return descriptor
