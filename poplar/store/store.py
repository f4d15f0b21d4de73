"""One aggregator's data folder: its key, reports, batches and journal.

Rule 2: reports are numbered as they arrive, each ID once. A batch takes up a range of numbers that
starts where the last one ended, so no report can join two. docs/operations.md has the format.
"""

import os
import shutil
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from poplar._validation import decode
from poplar.errors import InputError, ResourceError
from poplar.store.batches import Account, BatchRecord, State
from poplar.store.database import Database
from poplar.store.folder import lock
from poplar.store.journal import StoredJournal
from poplar.store.migrations import migrate
from poplar.store.records import DamageError, RecordLog, sync
from poplar.store.source import ReportSource, Rows
from poplar.task.dap import ID_SIZE
from poplar.task.hpke import KeyPair
from poplar.task.opening import Accepted, sealed_size
from poplar.task.task import Task

ROLES = ("leader", "helper")
RESERVE = 64 << 20  # free bytes kept for the journal, or a tenth of a smaller disk

Numbers: TypeAlias = NDArray[np.int64]  # of reports
_NONE: Numbers = np.empty(0, np.int64)


class Reply(NamedTuple):
    """The digest of a request that the leader may send again, and the helper's answer to it."""

    request: bytes
    answer: bytes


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
                stack.callback(os.close, lock(folder))
                self._reserve = min(RESERVE, shutil.disk_usage(folder).total // 10)
                self._database = Database(folder, self._reserve // 16)
                stack.callback(self._database.close)
                self.key = self._claim(task, agg_id)
                migrate(self._database, task.query)
                self.count = self._number("count")
                # How many of the leader's reports the helper has taken, as this side knows it.
                self.forwarded = self._number("forwarded")
                batches = map(self._batch, self._database.under("batch/"))
                self.batches = {b.id: b for b in sorted(batches, key=lambda b: b.id)}
                # On the leader: the reports past the last closed batch that the helper refused.
                self._dropped = self._read_dropped()
                self._balance()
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
        malformed = self._database.malformed("batch")
        batch = decode(record, BatchRecord, malformed)
        if not batch.start + batch.reports <= batch.stop <= self.count:
            raise malformed("its numbers do not add up")
        return batch

    def _read_dropped(self) -> Numbers:
        data = b"".join(self._database.under("dropped/"))
        if len(data) % 8:
            raise self._database.malformed("dropped report")("it is cut short")
        return np.unique(np.frombuffer(data, ">i8").astype(np.int64))

    def _balance(self) -> None:
        self.account = Account.of(self.batches.values(), self.count, len(self._dropped))

    def _recover(self) -> None:
        self._shares.check(self._oldest, self.count)
        if self._outbox:
            self._outbox.check(self.forwarded, self.count)
        self._cut()
        # A full disk must not keep a server from starting. `finish_erasing` tries again.
        with suppress(OSError, ResourceError):
            self._erase(self._oldest)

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
    def pending_dropped(self) -> int:
        """How many of the pending reports the helper has refused."""
        return int(np.count_nonzero(self._dropped >= self.first_pending))

    def usable(self, start: int, stop: int) -> Numbers:
        """The reports in a range past the last closed batch, less those that the helper refused."""
        return np.setdiff1d(np.arange(start, stop), self._dropped, assume_unique=True)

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

    def append(
        self, reports: Sequence[Accepted], forwarded: int = 0, *, batch_loaded: bool = False
    ) -> list[bool]:
        """Store the new reports. False marks one whose ID came before with another public share.

        `batch_loaded` says that the running batch has already taken its space for scratch files.
        """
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
                self._require_room(len(new), batch_loaded)
                self._write_records(new)
            if new or forwarded > self.forwarded:
                count = self.count + len(new)
                self._database.write(
                    {"count": count.to_bytes(8), "forwarded": forwarded.to_bytes(8)},
                    reports=enumerate((report.label for report in new), self.count),
                )
                self.count, self.forwarded = count, forwarded
                self._balance()
        return [known[report.label[:ID_SIZE]] == report.label for report in reports]

    def _require_room(self, new: int, batch_loaded: bool) -> None:
        """Collecting is what frees the disk, so an upload may not take the space that it needs."""
        disk, batch = shutil.disk_usage(self.folder), self.current
        unloaded = batch.reports if batch and not batch.ended and not batch_loaded else 0
        scratch = (unloaded + self.pending + new) * self._scheme.stored_size
        records = new * sum(log.view.size for log in self._logs())
        if disk.free < self._reserve + scratch + records:
            raise ResourceError(
                f"the disk of {self.folder} is full, but for the space that collecting needs"
            )

    def _write_records(self, new: Sequence[Accepted]) -> None:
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

    def mark_forwarded(self, forwarded: int, refused: Numbers = _NONE) -> None:
        """Record that the helper has taken the reports before `forwarded`, but for `refused`."""
        assert self._outbox
        with self._lock, self._writing():
            self._drop(refused, {"forwarded": forwarded.to_bytes(8)})
            self.forwarded = forwarded
            # One short, so that a trickle of uploads does not make a new file each.
            self._outbox.drop(forwarded - 1, self.count)

    def mark_dropped(self, refused: Numbers) -> None:
        """Record that the helper lacks these forwarded reports, which no batch has taken up."""
        with self._lock:
            self._drop(refused, {})

    def _drop(self, refused: Numbers, entries: Mapping[str, bytes]) -> None:
        if not len(refused):
            self._database.write(entries)
            return
        new = np.setdiff1d(refused, self._dropped)
        self._database.write({**entries, **_dropped_entry(new)})
        self._dropped = np.union1d(self._dropped, new)
        self._balance()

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
        self, batch: BatchRecord, members: Numbers, reply: Reply | None = None
    ) -> BatchRecord:
        """Fix a batch's reports, by their numbers and in their order. Forget older replies."""
        breaks = np.flatnonzero(np.diff(members) != 1)
        runs = np.column_stack((members[np.r_[0, breaks + 1]], members[np.r_[breaks, -1]] + 1))
        entries = {f"run/{batch.id}/members": runs.astype(">i8").tobytes()}
        if reply:
            entries["note/closing"] = b"".join(reply)
        with self._lock:
            later = self._dropped[self._dropped >= batch.stop]
            batch = replace(batch, state=State.RUNNING, reports=len(members))
            self._write_batch(batch, entries | _dropped_entry(later), ["note/", "dropped/"])
            self._dropped = later
            return self._show(batch)

    def end(
        self, batch: BatchRecord, *, result: bytes | None = None, reply: Reply | None = None
    ) -> BatchRecord:
        """Record how a batch ended, and erase its shares and its journal. Its IDs stay."""
        entries = {} if result is None else {f"result/{batch.id}": result}
        if reply:
            entries["note/last"] = b"".join(reply)
        with self._lock, self._writing():
            self._write_batch(batch, entries, [f"run/{batch.id}/"])
            with suppress(OSError, ResourceError):  # `finish_erasing` tries again.
                self._erase(batch.stop if batch.closed else batch.start)
            # Last, so that whoever sees the end finds the files clean.
            return self._show(batch)

    def finish_erasing(self) -> None:
        """Erase what an error, such as a full disk, kept `end` from erasing."""
        with self._lock, self._writing():
            self._erase(self._oldest)

    def update(self, batch_id: int, **changes: Any) -> BatchRecord:
        with self._lock:
            return self._save(replace(self.batches[batch_id], **changes))

    def result(self, batch: BatchRecord) -> bytes:
        """What `end` was given for a batch that is done."""
        if (result := self._database.get(f"result/{batch.id}")) is None:
            raise DamageError(self._database.path, f"lacks the result of batch {batch.id}")
        return result

    def closing_answer(self, request: bytes) -> bytes | None:
        """The answer in the newest batch's `start`, if it was to this request."""
        return self._answer("note/closing", request)

    def last_answer(self, request: bytes) -> bytes | None:
        """The same for its `end`."""
        return self._answer("note/last", request)

    def _answer(self, name: str, request: bytes) -> bytes | None:
        note = self._database.get(name) or b""
        return note[len(request) :] if note.startswith(request) else None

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

    def _source(self, runs: Numbers) -> ReportSource:
        return ReportSource(self._shares.view, runs, self._scheme.public_share_size)

    def _save(self, batch: BatchRecord) -> BatchRecord:
        self._write_batch(batch, {}, [])
        return self._show(batch)

    def _write_batch(
        self, batch: BatchRecord, entries: Mapping[str, bytes], forget: Sequence[str]
    ) -> None:
        record = {f"batch/{batch.id}": msgspec.json.encode(batch)}
        self._database.write({**record, **entries}, forget=forget)

    def _show(self, batch: BatchRecord) -> BatchRecord:
        if batch.id not in self.batches:
            for log in self._logs():
                log.rotate()
        self.batches = self.batches | {batch.id: batch}  # a copy, as readers take no lock
        self._balance()
        return batch

    def _logs(self) -> list[RecordLog]:
        return [log for log in (self._shares, self._outbox) if log]

    def _cut(self) -> None:
        for log in self._logs():
            log.cut(self.count)

    def _erase(self, oldest: int) -> None:
        """Leave nothing in the files of the reports before `oldest`, nor of a deleted entry."""
        self.erased = False
        for log in self._logs():
            log.erase(oldest, self.count)
        if self._outbox:
            self._outbox.drop(self.forwarded, self.count)
        self._database.purge()
        self.erased = True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ResourceError(f"cannot write in {self.folder}: {error.strerror}") from None


def _dropped_entry(numbers: Numbers) -> dict[str, bytes]:
    return {f"dropped/{numbers[0]}": numbers.astype(">i8").tobytes()} if len(numbers) else {}
