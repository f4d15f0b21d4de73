"""The journal of one batch, on which its role relies for rule 3."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from poplar.errors import ProtocolError
from poplar.store.database import Database


class _Commit(NamedTuple):
    records: dict[str, bytes]
    done: Future[None]


class StoredJournal:
    """A record is durable when `put` returns or, within `together`, when that block ends."""

    def __init__(self, database: Database, prefix: str) -> None:
        self._database = database
        self._prefix = prefix
        self._held: dict[str, bytes] | None = None
        self._started: _Commit | None = None
        self._writer: ThreadPoolExecutor

    def get(self, key: str) -> bytes | None:
        name = self._prefix + key
        return self._held[name] if self._held and name in self._held else self._database.get(name)

    def put(self, key: str, value: bytes) -> None:
        stored = self.get(key)
        if stored is not None:
            if stored != value:
                raise ProtocolError(f"the journal's entry {key} is already written")
        elif self._held is None:
            self._database.write({self._prefix + key: value})
        else:
            self._held[self._prefix + key] = value

    def start_commit(self) -> None:
        """Once within `together`: commit the records so far on another thread, while we compute."""
        if self._held and self._started is None:
            records = dict(self._held)
            self._started = _Commit(records, self._writer.submit(self._database.write, records))

    @contextmanager
    def together(self) -> Iterator[None]:
        """One commit for all that a message depends on, which halves the syncs of a level.

        Nothing may be sent from within the block. If the commit fails, the role is ahead of its
        journal, and must be closed.
        """
        held: dict[str, bytes] = {}
        self._held = held
        with ThreadPoolExecutor(1, "poplar-journal") as self._writer:
            try:
                yield
            finally:
                started, self._started, self._held = self._started, None, None
                if started:
                    started.done.result()  # If it has failed, no later record may be written.
                    held = {name: held[name] for name in held if name not in started.records}
                if held:
                    self._database.write(held)
