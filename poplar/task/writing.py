"""Writes a new task's files to disk: all of them or none, and over no other."""

import os
from pathlib import Path

from poplar.errors import InputError
from poplar.task import quoting


def write_all(directory: Path, files: dict[str, bytes], public: str) -> None:
    """Only their owner can read them, but for the one named `public`."""
    written: list[Path] = []
    path = directory
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            path = directory / name
            mode = 0o644 if name == public else 0o600
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                written.append(path)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
    except BaseException as error:
        for ours in written:
            ours.unlink()
        name = quoting.file_name(str(path))
        if isinstance(error, FileExistsError):
            raise InputError(f"{name} already exists: a new task needs its own folder") from None
        if isinstance(error, OSError):
            raise InputError(f"cannot write {name}: {error.strerror}") from None
        raise
