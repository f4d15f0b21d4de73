"""The data folder itself: making it, and holding it for one server."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from poplar.errors import InputError
from poplar.store.records import sync


def lock(folder: Path) -> int:
    """Make the folder if need be, and hold it until the descriptor closes or the process dies."""
    missing = [path for path in folder.parents if not path.exists()]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not any(folder.iterdir()):  # A folder with other files in it is not ours to restrict.
        with suppress(PermissionError):  # Nor is a mounted volume that another user owns.
            folder.chmod(0o700)
            for path in (folder, *missing):
                sync(path.parent)
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{folder} is in use by another server") from None
    return descriptor
