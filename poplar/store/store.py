"""One aggregator's store for one task: its reports, batches and journal.

docs/operations.md has the format.
"""

import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from poplar._validation import decode
from poplar.errors import InputError, ResourceError
from poplar.store.batches import Account, BatchRecord, State
from poplar.store.calendar import Calendar
from poplar.store.database import Database
from poplar.store.folder import lock
from poplar.store.journal import StoredJournal
from poplar.store.ledger import Ledger, Numbers
from poplar.store.migrations import migrate
from poplar.store.owner import Owner
from poplar.store.records import DamageError, RecordLog, sync
from poplar.store.source import ReportSource, Rows
from poplar.task.dap import ID_SIZE
from poplar.task.opening import Accepted, sealed_size
from poplar.task.task import Task
from poplar.task.windows import LAST_WINDOW, Span

RESERVE = 64 << 20  # free bytes kept for the journal, or a tenth of a smaller disk

_NONE: Numbers = np.empty(0, np.int64)


class Reply(NamedTuple):
    """The digest of a request that the leader may send again, and the helper's answer to it."""

    request: bytes
    answer: bytes


class Store(Ledger):
    """Methods block, may be called from any thread, and have made their change durable on return.

    Attributes and properties do not block. They show only what is durable.
    """

    def __init__(self, folder: Path, task: Task, agg_id: int) -> None:
        super().__init__(task.windows is not None)
        self.folder = folder = folder.absolute()
        self.scratch = folder / "scratch"
        self._scheme = scheme = task.scheme
        self._owner = Owner(agg_id, task.id)
        try:
            with ExitStack() as stack:
                stack.callback(os.close, lock(folder))
                self._reserve = min(RESERVE, shutil.disk_usage(folder).total // 10)
                self._database = Database(folder, log_size=self._reserve // 16)
                stack.callback(self._database.close)
                self.old_key = self._owner.claim(self._database, folder)
                migrate(self._database, task.query)
                self._read_ledger()
                size = ID_SIZE + scheme.public_share_size + scheme.input_share_size
                self._shares = RecordLog(folder / "shares", size)
                self._outbox = None if agg_id else RecordLog(folder / "outbox", sealed_size(task))
                self.scratch.mkdir(mode=0o700, exist_ok=True)
                sync(folder)
                self._recover()
                self._resources = stack.pop_all()
        except OSError as error:
            raise InputError(f"cannot use {folder} as a data folder: {error.strerror}") from None

    def erase_old_key(self) -> None:
        self._owner.write(self._database)
        self._database.purge()
        self.old_key = b""

    def _read_ledger(self) -> None:
        database = self._database
        self.count, self.forwarded = self._number("count"), self._number("forwarded")
        batches = map(self._batch, database.under("batch/"))
        self.batches = {batch.id: batch for batch in sorted(batches, key=lambda batch: batch.id)}
        self.dropped = self._read_dropped()
        forgotten = database.get("forgotten") or b"{}"
        self.forgotten = decode(forgotten, Account, database.malformed("total"))
        if self.windowed:
            self.calendar = Calendar(database.windows())
        self.balance()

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

    def _recover(self) -> None:
        live = self.live(self.current)
        self._shares.check(live)
        if self._outbox:
            self._outbox.check(live[live >= self.forwarded])
        self._cut()
        # A full disk must not keep a server from starting. `finish_erasing` tries again.
        with suppress(OSError, ResourceError):
            self._erase(live)

    # Reports.

    def append(
        self, reports: Sequence[Accepted], forwarded: int = 0, *, batch_loaded: bool = False
    ) -> list[bool | None]:
        """Store the new reports, and say of each whether it is stored.

        False marks one whose ID came before with another public share or window, and None one whose
        window is in a batch. `batch_loaded` says that the running batch has its scratch space.
        """
        with self.lock, self._writing():
            found = self._database.find([report.label[:ID_SIZE] for report in reports])
            known: dict[bytes, tuple[int | None, bytes]] = {k: row[1:] for k, row in found.items()}
            new, first_open = [], self.first_open
            for report in reports:
                late = report.window is not None and report.window < first_open
                if report.label[:ID_SIZE] not in known and not late:
                    known[report.label[:ID_SIZE]] = report.window, report.label
                    new.append(report)
            forwarded = max(self.forwarded, forwarded)
            if new:
                self._require_room(len(new), batch_loaded)
                self._write_records(new)
            if new or forwarded > self.forwarded:
                count = self.count + len(new)
                rows = [(n, each.window, each.label) for n, each in enumerate(new, self.count)]
                counters = {"count": count.to_bytes(8), "forwarded": forwarded.to_bytes(8)}
                self._database.write(counters, reports=rows)
                self.calendar.add((n, window) for n, window, _ in rows if window is not None)
                self.count, self.forwarded = count, forwarded
                self.balance()
        pairs = ((known.get(r.label[:ID_SIZE]), (r.window, r.label)) for r in reports)
        return [None if stored is None else stored == given for stored, given in pairs]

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
        with self.lock, self._writing():
            self._drop(refused, {"forwarded": forwarded.to_bytes(8)})
            self.forwarded = forwarded
            # One short, so that a trickle of uploads does not make a new file each.
            self._outbox.drop(forwarded - 1, self.count)

    def mark_dropped(self, refused: Numbers) -> None:
        """Record that the helper lacks these forwarded reports, which no batch has taken up."""
        with self.lock:
            self._drop(refused, {})

    def _drop(self, refused: Numbers, entries: Mapping[str, bytes]) -> None:
        if not len(refused):
            self._database.write(entries)
            return
        if self.windowed:  # A batch may have been aborted while its reports were on their way.
            closed = self.last_closed
            first = closed.windows[1] if closed and closed.windows else 0
            refused = np.intersect1d(refused, self.in_windows(first, LAST_WINDOW + 1)[0])
        new = np.setdiff1d(refused, self.dropped)
        self._database.write({**entries, **_dropped_entry(new)})
        self.dropped = np.union1d(self.dropped, new)
        self.balance()

    def labels(self, start: int, stop: int) -> bytes:
        return self.labels_of(np.arange(start, stop))

    def labels_of(self, numbers: Numbers) -> bytes:
        return self._database.labels(numbers)

    def any_used(self, ids: Sequence[bytes]) -> bool:
        """Without windows: whether an earlier batch took up any of these reports."""
        first = self.first_pending
        return any(number < first for number, _, _ in self._database.find(ids).values())

    def any_outside(self, ids: Sequence[bytes], span: Span) -> bool:
        """Whether any of these reports is known to be of another window."""
        found = self._database.find(ids).values()
        return any(not span.first <= window < span.until for _, window, _ in found)

    # Batches.

    def begin(self, span: Span | None = None) -> BatchRecord:
        """On the leader: start to close a batch of these windows, or of all pending reports."""
        with self.lock:
            last = self.current.id if self.current else 0
            start, stop, now = self.first_pending, self.count, time.time()
            batch = BatchRecord(last + 1, State.CLOSING, start, stop, stop - start, now)
            if span:
                batch = self._measured(replace(batch, windows=span))
                batch = replace(batch, reports=batch.taken)
            return self._save(batch)

    def _measured(self, batch: BatchRecord) -> BatchRecord:
        taken = self.taken(batch)
        start, stop = int(taken[0]), int(taken[-1]) + 1
        return replace(batch, start=start, stop=stop, window_reports=len(taken))

    def start(
        self, batch: BatchRecord, members: Numbers, reply: Reply | None = None
    ) -> BatchRecord:
        """Fix a batch's reports, by their numbers and in their order. Forget older replies."""
        breaks = np.flatnonzero(np.diff(members) != 1)
        runs = np.column_stack((members[np.r_[0, breaks + 1]], members[np.r_[breaks, -1]] + 1))
        entries = {f"run/{batch.id}/members": runs.astype(">i8").tobytes()}
        if reply:
            entries["note/closing"] = b"".join(reply)
        with self.lock:
            batch = replace(batch, state=State.RUNNING, reports=len(members))
            if batch.windows:
                numbers, windows = self.in_windows(*batch.windows)
                joined = len(np.unique(windows[np.searchsorted(numbers, members)]))
                batch = replace(self._measured(batch), joined=joined)
            self._write_batch(batch, entries, ["note/*"])
            return self._show(batch)

    def end(
        self, batch: BatchRecord, *, result: bytes | None = None, reply: Reply | None = None
    ) -> BatchRecord:
        """Record how a batch ended, and erase its shares and its journal.

        Its reports' IDs stay, against replay, unless it has windows.
        """
        entries = {} if result is None else {f"result/{batch.id}": result}
        if reply:
            entries["note/last"] = b"".join(reply)
        with self.lock, self._writing():
            self._write_batch(batch, entries, [f"run/{batch.id}/*"])
            with suppress(OSError, ResourceError):  # `finish_erasing` tries again.
                self._erase(self.live(batch))
            # Last, so that whoever sees the end finds the files clean.
            return self._show(batch)

    def finish_erasing(self) -> None:
        """Erase what an error, such as a full disk, kept from being erased."""
        with self.lock, self._writing():
            self._erase(self.live(self.current))

    def update(self, batch_id: int, **changes: Any) -> BatchRecord:
        with self.lock:
            return self._save(replace(self.batches[batch_id], **changes))

    def forget(self, batches: Sequence[BatchRecord]) -> None:
        """Erase the results of these ended batches, and those of their records that can go.

        The last closed batch says what is spent, and the newest has the highest number. Without
        windows, the helper may have closed any batch between the two.
        """
        with self.lock:
            batches = [self.batches[batch.id] for batch in batches if batch.id in self.batches]
            closed, newest = self.last_closed, self.current
            first_needed = closed.id if closed else 0
            gone = [
                batch
                for batch in batches
                if batch is not newest
                and not batch.abort_unsent
                and (batch.id < first_needed or (self.windowed and batch.id > first_needed))
            ]
            kept = [replace(b, expired=True) for b in batches if b not in gone and not b.expired]
            if not (gone or kept):
                return
            forgotten = self.forgotten.with_batches(gone)
            entries = {f"batch/{batch.id}": msgspec.json.encode(batch) for batch in kept}
            names = [f"result/{b.id}" for b in batches] + [f"batch/{b.id}" for b in gone]
            entries["forgotten"] = msgspec.json.encode(forgotten)
            self._database.write(entries, forget=names)
            self.forgotten, ids = forgotten, {batch.id for batch in gone}
            left = {number: batch for number, batch in self.batches.items() if number not in ids}
            self.batches = left | {batch.id: batch for batch in kept}
            self.balance()
            if any(batch.state == State.DONE for batch in batches):
                with suppress(OSError, ResourceError):  # `finish_erasing` tries again.
                    self._erase(self.live(self.current))

    def result(self, batch: BatchRecord) -> bytes | None:
        """What `end` was given for a batch that is done, or None if that has expired since."""
        if (result := self._database.get(f"result/{batch.id}")) is None:
            with self.lock:
                if batch.id in self.batches and not self.batches[batch.id].expired:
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
        with self.lock:
            self._resources.close()

    def _source(self, runs: Numbers) -> ReportSource:
        return ReportSource(self._shares.view, runs, self._scheme.public_share_size)

    def _save(self, batch: BatchRecord) -> BatchRecord:
        self._database.write({f"batch/{batch.id}": msgspec.json.encode(batch)})
        return self._show(batch)

    def _write_batch(
        self, batch: BatchRecord, entries: Mapping[str, bytes], forget: Sequence[str]
    ) -> None:
        """Write its record, and what follows if it now takes up its reports or is over."""
        entries = {f"batch/{batch.id}": msgspec.json.encode(batch), **entries}
        dropped = self.dropped
        if batch.closed and len(dropped):
            dropped = np.setdiff1d(dropped, self.taken(batch))
            entries, forget = entries | _dropped_entry(dropped), [*forget, "dropped/*"]
        over = batch.windows[1] if batch.windows and batch.closed and batch.ended else None
        self._database.write(entries, forget=forget, forget_windows_before=over)
        self.dropped = dropped
        if over is not None:
            self.calendar = self.calendar.since(over)

    def _show(self, batch: BatchRecord) -> BatchRecord:
        if batch.id not in self.batches:
            for log in self._logs():
                log.rotate()
        self.batches = self.batches | {batch.id: batch}  # a copy, as readers take no lock
        self.balance()
        return batch

    def _logs(self) -> list[RecordLog]:
        return [log for log in (self._shares, self._outbox) if log]

    def _cut(self) -> None:
        for log in self._logs():
            log.cut(self.count)

    def _erase(self, live: Numbers) -> None:
        """Leave nothing in the files of any other report, nor of a deleted entry."""
        self.erased = False
        self._shares.erase(live)
        if self._outbox:
            self._outbox.erase(live[live >= self.forwarded])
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
