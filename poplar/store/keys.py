"""A server's HPKE keys, which serve all its tasks: DAP asks for a key without naming a task.

A key ages only while the server runs. So no wrong clock erases one early, and a helper that was
away for long can still open the reports that waited for it.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated

import msgspec

from poplar._validation import decode
from poplar.errors import ResourceError
from poplar.store.database import Database
from poplar.task.hpke import KeyPair

_MOST_OLD = 200  # which leaves IDs free for new keys


@dataclass(frozen=True)
class _Key:
    secret: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)] = field(repr=False)
    age: float  # seconds since it was first published


class Keyring:
    """`pairs` has the key that is published, and then the older ones that still open reports."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, threading.Lock()
        self._keys = decode(database.get("keys") or b"[]", list[_Key], database.malformed("key"))
        self.pairs = tuple(KeyPair(key.secret) for key in self._keys)
        self._purged = False  # A crash or a full disk may have left an erased key in the files.

    def adopt(self, secret: bytes) -> None:
        """Take over the key that a task's store held in format 1."""
        with self._lock:
            if all(secret != key.secret for key in self._keys):
                self._save([*self._keys, _Key(secret, 0)])

    def advance(self, seconds: float, lifetime: float, overlap: float) -> bool:
        """Let the keys age, and say whether there is a new one.

        A key is published for `lifetime` seconds, and erased `overlap` seconds after that.
        """
        with self._lock:
            keys = [replace(key, age=key.age + seconds) for key in self._keys]
            # A key stopped being published when the one before it in the list was made.
            kept = keys[:1] + [old for new, old in pairwise(keys) if new.age < overlap]
            if rotate := not keys or keys[0].age >= lifetime:
                kept = [_Key(self._fresh().secret, 0), *kept[:_MOST_OLD]]
            if kept != self._keys:
                self._purged &= len(kept) - rotate == len(keys)
                self._save(kept)
            if not self._purged:
                with suppress(OSError, ResourceError):
                    self._database.purge()
                    self._purged = True
            return rotate

    def _fresh(self) -> KeyPair:
        """A report names its key by one byte, so that must differ from every other key's."""
        taken = {pair.config.id for pair in self.pairs}
        while (pair := KeyPair.generate()).config.id in taken:
            pass
        return pair

    def _save(self, keys: list[_Key]) -> None:
        self._database.write({"keys": msgspec.json.encode(keys)})
        self._keys, self.pairs = keys, tuple(KeyPair(key.secret) for key in keys)
