"""Whose a store is: that of one task, in one role."""

from pathlib import Path
from typing import NamedTuple

from poplar.errors import InputError
from poplar.store.database import Database
from poplar.store.records import DamageError

ROLES = ("leader", "helper")


class Owner(NamedTuple):
    """In format 1, a store held the server's HPKE key too."""

    agg_id: int
    task_id: bytes
    old_key: bytes = b""

    def write(self, database: Database) -> None:
        database.write({"owner": bytes([self.agg_id]) + self.task_id + self.old_key})

    def claim(self, database: Database, folder: Path) -> bytes:
        """Take a new store, or refuse another's. Return the key that it holds, if any."""
        if (stored := read_owner(database)) is None:
            self.write(database)
            return b""
        if stored.task_id != self.task_id:
            raise InputError(f"{folder} belongs to another task")
        if stored.agg_id != self.agg_id:
            raise InputError(f"{folder} belongs to this task's {ROLES[stored.agg_id]}")
        return stored.old_key


def read_owner(database: Database) -> Owner | None:
    """None for a store that is new."""
    if database.get("commits") is None:
        return None
    entry = database.get("owner") or b""
    if len(entry) not in (33, 65) or entry[0] >= len(ROLES):
        raise DamageError(database.path, "lacks the record of its task")
    return Owner(entry[0], entry[1:33], entry[33:])
