"""A server's data folder: its keys, and a store for each of its tasks."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

from poplar.errors import InputError
from poplar.store.database import STORE_FILE, Database
from poplar.store.folder import lock
from poplar.store.keys import Keyring
from poplar.store.owner import read_owner
from poplar.store.records import DamageError, sync
from poplar.store.store import Store
from poplar.task.task import Task


def store_folder(folder: Path, task_id: bytes) -> Path:
    """In hex, as some file systems ignore case."""
    return folder / "tasks" / task_id.hex()


class DataFolder:
    """Held by one process at a time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.absolute()
        try:
            with ExitStack() as stack:
                stack.callback(os.close, lock(folder))
                (folder / "tasks").mkdir(mode=0o700, exist_ok=True)
                _move_format_1(folder)
                self._database = stack.enter_context(closing(Database(folder, "server.db")))
                sync(folder)
                self.keys = Keyring(self._database)
                self._resources = stack.pop_all()
        except OSError as error:
            raise InputError(f"cannot use {folder} as a data folder: {error.strerror}") from None

    def open(self, task: Task, agg_id: int) -> Store:
        """The task's store, which the caller closes. It is made if the task is new here."""
        folder, mark = store_folder(self.folder, task.id), f"served/{task.id.hex()}"
        served = self._database.get(mark) is not None
        # Rule 2: the keys outlive a store, so a new one would count the old reports again.
        if served and not (folder / STORE_FILE).exists():
            raise DamageError(folder, "is gone, and a task cannot start again without its store")
        with ExitStack() as stack:
            store = stack.enter_context(closing(Store(folder, task, agg_id)))
            if not served:
                self._database.write({mark: b""})
            if store.old_key:  # After the mark, as from here on this key outlives the store too.
                self.keys.adopt(store.old_key)
                store.erase_old_key()
            stack.pop_all()
        return store

    def close(self) -> None:
        self._resources.close()


def _move_format_1(folder: Path) -> None:
    """Format 1 had one task, whose store was the folder itself. A crash on the way does no harm."""
    old = folder / STORE_FILE
    # Release 0.1 leaves an empty one when it refuses a folder of format 2.
    if not old.exists() or (folder / "server.db").exists():
        return
    with closing(Database(folder)) as database:
        owner = read_owner(database)
        database.purge()  # All is now in the main file, so the log need not move with it.
    if owner is None:
        old.unlink()
        return
    target = store_folder(folder, owner.task_id)
    target.mkdir(mode=0o700, exist_ok=True)
    sync(target.parent)
    # The database goes last, since it marks the move as unfinished.
    for names in (("shares", "outbox", "scratch", "head"), (STORE_FILE,)):
        for name in names:
            if (folder / name).exists():
                (folder / name).rename(target / name)
        sync(target)
        sync(folder)
