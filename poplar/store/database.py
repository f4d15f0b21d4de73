"""The SQLite half of the store: named entries and report IDs, every row with a checksum.

SQLite checks no page of its main file, and takes a damaged write-ahead log for a shorter one. So
rows carry a CRC-32, and the file `head` remembers how many commits there have been.
"""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from poplar.errors import InputError, ResourceError
from poplar.store.records import DamageError, sync
from poplar.task.dap import ID_SIZE

FORMAT = 2
STORE_FILE = "store.db"

_APPLICATION = int.from_bytes(b"PPLR")
# What format 2 adds to the tables of format 1. Only a task with windows fills the column.
_WINDOWS = (
    "ALTER TABLE reports ADD COLUMN window_number INTEGER",
    "CREATE INDEX by_window ON reports (window_number) WHERE window_number IS NOT NULL",
)
_SCHEMA = f"""
BEGIN;
CREATE TABLE entries (name TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE reports (
    number INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, digest BLOB NOT NULL, crc INTEGER NOT NULL
);
{";".join(_WINDOWS)};
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_SETTINGS = (
    "locking_mode = EXCLUSIVE",  # set before the log is first used, it spares the -shm file
    "journal_mode = WAL",
    "synchronous = FULL",  # under NORMAL a power cut may undo a commit
    "fullfsync = ON",
    "secure_delete = ON",
    "temp_store = MEMORY",
    "cache_size = -8192",
    "journal_size_limit = 8388608",
)
_PAGE = 4096
_VARIABLES = 999  # the most that every SQLite allows in one statement
_SLICE = 10_000  # rows read in one hold of the lock


def _crc(key: object, value: bytes) -> int:
    return crc32(value, crc32(str(key).encode()))


def _report_key(number: int, window: int | None) -> object:
    """What a report's checksum covers besides its label."""
    return number if window is None else (number, window)


class Database:
    """One connection that threads take in turn. A write is durable on return."""

    def __init__(self, folder: Path, name: str = STORE_FILE, log_size: int = 4 << 20) -> None:
        """SQLite starts its log again once that has about `log_size` bytes."""
        self.path = folder / name
        self._log = folder / f"{name}-wal"
        self._lock = threading.RLock()
        with ExitStack() as stack, self._using():
            self._head = os.open(folder / "head", os.O_RDWR | os.O_CREAT, 0o600)
            stack.callback(os.close, self._head)
            self.path.touch(0o600)  # SQLite gives its log the mode of this file
            self._sql = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
            stack.callback(self._sql.close)
            self._sql.text_factory = lambda text: text.decode(errors="replace")
            for setting in (*_SETTINGS, f"wal_autocheckpoint = {max(log_size // _PAGE, 1)}"):
                self._sql.execute(f"PRAGMA {setting}")
            self._commits = self._check()
            # A process that was killed within a commit leaves it readable, but not yet synced.
            # Retries are about to be answered from it, with no further write.
            with suppress(FileNotFoundError):
                sync(self._log)
            self._resources = stack.pop_all()

    def _check(self) -> int:
        head = os.pread(self._head, 12, 0)
        # `head` is not synced, so after a power cut it may be behind or blank, but never ahead.
        valid = head[8:] == _crc("head", head[:8]).to_bytes(4)
        expected = int.from_bytes(head[:8]) if valid else 0
        if not self._one("SELECT count(*) FROM sqlite_master"):
            if expected or any(self.path.parent.glob("shares/*.bin")):
                raise DamageError(self.path, "is missing or empty")
            self._sql.executescript(_SCHEMA)
        if self._one("PRAGMA application_id") != _APPLICATION:
            raise DamageError(self.path, "is not a Poplar store")
        self.version = self._one("PRAGMA user_version")
        if self.version not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has format version {self.version}; this release reads up to "
                f"version {FORMAT}"
            )
        # Unlike quick_check, this compares each index with its table: replays depend on it.
        if self._one("PRAGMA integrity_check(1)") != "ok":
            raise DamageError(self.path, "fails SQLite's integrity check")
        for row in self._sql.execute("SELECT name, value, crc FROM entries"):
            self._checked(*row)
        commits = int.from_bytes(self.get("commits") or b"")
        if commits < expected:
            raise DamageError(
                self.path, f"or its -wal file is cut off: it has {commits} of {expected} commits"
            )
        return commits

    def get(self, name: str) -> bytes | None:
        with self._using():
            query = "SELECT name, value, crc FROM entries WHERE name = ?"
            rows = self._sql.execute(query, (name,)).fetchall()
        return self._checked(*rows[0]) if rows else None

    def under(self, prefix: str) -> list[bytes]:
        """The values of the entries whose names start with `prefix`."""
        with self._using():
            query = "SELECT name, value, crc FROM entries WHERE name GLOB ?"
            return [self._checked(*row) for row in self._sql.execute(query, (prefix + "*",))]

    def find(self, ids: Sequence[bytes]) -> dict[bytes, tuple[int, int, bytes]]:
        """The number, window and label of each of these reports that is known."""
        found = {}
        for at in range(0, len(ids), _VARIABLES):
            some = ids[at : at + _VARIABLES]
            for row in self._reports(f"id IN ({','.join('?' * len(some))})", some):
                found[row[2][:ID_SIZE]] = row
        return found

    def labels(self, numbers: NDArray[np.int64]) -> bytes:
        """The labels of these reports, whose numbers ascend, joined."""
        parts = []
        for at in range(0, len(numbers), _SLICE):
            wanted = numbers[at : at + _SLICE].tolist()
            rows = self._reports("number BETWEEN ? AND ?", (wanted[0], wanted[-1]))
            found = {number: label for number, _, label in rows}
            try:
                parts.append(b"".join([found[number] for number in wanted]))
            except KeyError as missing:
                raise DamageError(self.path, f"lacks the report with number {missing}") from None
        return b"".join(parts)

    def windows(self) -> Iterator[tuple[int, int]]:
        """The number and window of each report that has one, by number."""
        after = -1
        condition = f"number > ? AND +window_number IS NOT NULL ORDER BY number LIMIT {_SLICE}"
        while rows := self._reports(condition, (after,)):
            yield from ((number, window) for number, window, _ in rows)
            after = rows[-1][0]

    def write(
        self,
        entries: Mapping[str, bytes],
        *,
        reports: Iterable[tuple[int, int | None, bytes]] = (),
        forget: Iterable[str] = (),
        forget_windows_before: int | None = None,
        upgrade: bool = False,
    ) -> None:
        """In one transaction: delete the entries that `forget` matches, and set `entries`.

        Also add `reports`, each a number, a window and a label, and delete those of old windows.
        `upgrade` brings the tables from format 1 to today's.
        """
        rows = [
            (n, label[:ID_SIZE], label[ID_SIZE:], _crc(_report_key(n, window), label), window)
            for n, window, label in reports
        ]
        with self._using():
            commits = (self._commits + 1).to_bytes(8)
            values = [(k, v, _crc(k, v)) for k, v in {**entries, "commits": commits}.items()]
            self._sql.execute("BEGIN")
            try:
                for statement in (*_WINDOWS, f"PRAGMA user_version = {FORMAT}") * upgrade:
                    self._sql.execute(statement)
                for pattern in forget:
                    self._sql.execute("DELETE FROM entries WHERE name GLOB ?", (pattern,))
                if forget_windows_before is not None:
                    old = "DELETE FROM reports WHERE window_number < ?"
                    self._sql.execute(old, (forget_windows_before,))
                self._sql.executemany(
                    "INSERT INTO entries VALUES (?, ?, ?) "
                    "ON CONFLICT (name) DO UPDATE SET value = excluded.value, crc = excluded.crc",
                    values,
                )
                self._sql.executemany("INSERT INTO reports VALUES (?, ?, ?, ?, ?)", rows)
                self._sql.execute("COMMIT")
            finally:
                # After a full disk or an I/O error, SQLite may or may not have rolled back.
                if self._sql.in_transaction:
                    self._sql.execute("ROLLBACK")
            self._commits, self.version = self._commits + 1, FORMAT if upgrade else self.version
            with suppress(OSError):
                os.pwrite(self._head, commits + _crc("head", commits).to_bytes(4), 0)

    def purge(self) -> None:
        """Leave nothing in the files that has been deleted.

        `secure_delete` zeroes a row in the newest copy of its page. Older copies lie in the main
        file until the log is copied there, and in the log until it is emptied.
        """
        with self._using():
            self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            sync(self._log)

    def malformed(self, what: str) -> Callable[[str], DamageError]:
        """Makes the error for an entry that passed its checksum and makes no sense."""
        return lambda cause: DamageError(self.path, f"has a malformed record of a {what}: {cause}")

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def _one(self, query: str) -> object:
        return self._sql.execute(query).fetchall()[0][0]

    def _reports(self, condition: str, values: Sequence[object]) -> list[tuple[int, int, bytes]]:
        columns = "number, window_number, CAST(id || digest AS BLOB), crc"
        with self._using():
            query = f"SELECT {columns} FROM reports WHERE {condition}"
            rows = self._sql.execute(query, values).fetchall()
        return [
            (number, window, self._checked(_report_key(number, window), label, crc))
            for number, window, label, crc in rows
        ]

    def _checked(self, key: object, value: object, crc: object) -> bytes:
        if not isinstance(value, bytes) or crc != _crc(key, value):
            raise DamageError(self.path, f"fails its checksum at row {key!r:.60}")
        return value

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except UnicodeDecodeError:  # SQLite's message quotes a damaged schema
            raise DamageError(self.path, "has a damaged schema") from None
        except sqlite3.ProgrammingError:
            raise
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the rest is the extended code
            if code in (
                sqlite3.SQLITE_CORRUPT,
                sqlite3.SQLITE_NOTADB,
                sqlite3.SQLITE_ERROR,  # our statements fail so only on a damaged schema
                sqlite3.SQLITE_CONSTRAINT,
            ):
                raise DamageError(self.path, f"cannot be read: {error}") from None
            raise ResourceError(f"cannot use {self.path}: {error}") from None
