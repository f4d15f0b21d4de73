"""Append-only files of numbered, checksummed records of one size: the bulk of the store.

A record is be64(number) || content || le32(CRC-32 of both). A file is named after its first number.
"""

import fcntl
import os
import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from poplar.errors import PoplarError

FILE_SIZE = 256 << 20  # the first append past this starts a new file

# The CRC-32 of any message followed by its own CRC. Each record's CRC starts from it too, so that
# one call checks any run of records.
_RESIDUE = 0x2144DF1C
_NUMBER, _CRC = 8, 4
_PIECE = 1 << 20


class DamageError(PoplarError):
    """A file of the store is not what was written."""

    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(path, fault)

    def __str__(self) -> str:
        return f"the store is damaged: {self.args[0]} {self.args[1]}"


class BadRecordError(DamageError):
    """One record is damaged, and its file can be read."""


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # fsync stops at the drive's cache there
    else:
        os.fsync(descriptor)


def _write(descriptor: int, data: bytes, position: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, position)
        view, position = view[written:], position + written


def sync(path: Path) -> None:
    """Make a file's contents durable, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Records:
    """A view of the files at one moment. Any thread or process that sees them may read."""

    folder: Path
    size: int  # of a record, with its number and checksum
    starts: tuple[int, ...]

    @property
    def content_size(self) -> int:
        return self.size - _NUMBER - _CRC

    def path(self, start: int) -> Path:
        return self.folder / f"{start:016d}.bin"

    def read(self, start: int, stop: int) -> NDArray[np.uint8]:
        """The contents of these records, one in each row, checked."""
        rows = np.empty((stop - start, self.size), np.uint8)
        self.fill(rows, start)
        return self.contents(rows, np.arange(start, stop))

    def fill(self, rows: NDArray[np.uint8], start: int) -> None:
        """Reads whole records from `start` on into the rows. `contents` checks them."""
        for first, at, end in self._pieces(start, start + len(rows)):
            path = self.path(first)
            try:
                with path.open("rb") as file:
                    file.seek((at - first) * self.size)
                    size = file.readinto(rows[at - start : end - start].data)
            except OSError as error:
                raise DamageError(path, f"cannot be read: {error.strerror}") from None
            if size < (end - at) * self.size:
                raise DamageError(path, f"is cut off at record {at + size // self.size}")

    def uncache(self, start: int, stop: int) -> None:
        """Tells the operating system, if it listens, that it need not keep these in memory."""
        for first, at, end in self._pieces(start, stop):
            with suppress(OSError, AttributeError), self.path(first).open("rb") as file:
                place = (at - first) * self.size, (end - at) * self.size
                os.posix_fadvise(file.fileno(), *place, os.POSIX_FADV_DONTNEED)

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """For each file with some of these records: its first number, and their start and stop."""
        while start < stop:
            following = bisect_right(self.starts, start)
            if not following:
                raise DamageError(self.folder, f"lacks the file with record {start}")
            end = min((stop, *self.starts[following : following + 1]))
            yield self.starts[following - 1], start, end
            start = end

    def contents(self, rows: NDArray[np.uint8], numbers: NDArray[np.int64]) -> NDArray[np.uint8]:
        """The contents of whole records, which must have these numbers. It opens no file."""
        misplaced = np.ascontiguousarray(rows[:, :_NUMBER]).view(">i8").ravel() != numbers
        if misplaced.any() or crc32(rows.data, _RESIDUE) != _RESIDUE:
            bad = misplaced | [crc32(row.data, _RESIDUE) != _RESIDUE for row in rows]
            number = int(numbers[bad.argmax()])
            path = self.path(self.starts[bisect_right(self.starts, number) - 1])
            raise BadRecordError(path, f"fails its checksum at record {number}")
        return rows[:, _NUMBER:-_CRC]


class RecordLog:
    """The one writer of a folder of records. The caller knows how many are committed."""

    def __init__(self, folder: Path, content_size: int) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        names = (path.stem for path in folder.glob("[0-9]" * 16 + ".bin"))
        self.view = Records(folder, _NUMBER + content_size + _CRC, tuple(sorted(map(int, names))))
        self._rotate = True

    def check(self, live: NDArray[np.int64]) -> None:
        """Refuse files that are too short to hold these records, whose numbers ascend."""
        view = self.view
        if len(live) and not (view.starts and view.starts[0] <= live[0]):
            raise DamageError(view.folder, f"lacks the file with record {live[0]}")
        for first, held, numbers in self._files(live):
            if len(numbers) and numbers[-1] >= first + held:
                raise DamageError(
                    view.path(first),
                    f"is cut off at record {first + held}, or the file after it is missing",
                )

    def append(self, number: int, contents: Sequence[Sequence[bytes | memoryview]]) -> None:
        """Durably write records from `number` on. Each content comes in parts."""
        view = self.view
        parts: list[bytes | memoryview] = []
        for offset, content in enumerate(contents):
            crc = _RESIDUE
            for part in ((number + offset).to_bytes(_NUMBER), *content):
                crc = crc32(part, crc)
                parts.append(part)
            parts.append(crc.to_bytes(_CRC, "little"))
        data = b"".join(parts)
        assert len(data) == len(contents) * view.size

        new = self._rotate or not view.starts or (number - view.starts[-1]) * view.size >= FILE_SIZE
        first = number if new else view.starts[-1]
        descriptor = os.open(view.path(first), os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            if first not in view.starts[-1:]:
                self.view = replace(view, starts=(*view.starts, first))
            self._rotate = new  # stays set until the file's name is durable
            _write(descriptor, data, (number - first) * view.size)
            _sync(descriptor)
        finally:
            os.close(descriptor)
        if new:
            sync(view.folder)
        self._rotate = False

    def rotate(self) -> None:
        """Put the next record in a new file, so that all before it can be deleted."""
        self._rotate = True

    def cut(self, count: int) -> None:
        """Give back the space of records that were written and never committed."""
        with suppress(OSError):  # what stays is overwritten by the next append
            for first, end in self._spans(count):
                path, size = self.view.path(first), max(end - first, 0) * self.view.size
                if not size:
                    self._delete(first)
                elif path.stat().st_size > size:
                    os.truncate(path, size)

    def drop(self, number: int, count: int) -> None:
        """Delete the files that hold nothing from record `number` on, of `count` in all."""
        for first, end in self._spans(count):
            if end <= number:
                self._delete(first)

    def erase(self, live: NDArray[np.int64]) -> None:
        """Leave nothing of any record but these, even in a file that has one of them."""
        for first, held, numbers in self._files(live):
            if not len(numbers):
                self._delete(first)
            elif len(numbers) < held:
                # The spent records lie in the gaps between the live ones.
                edges = np.concatenate(([-1], numbers - first, [held]))
                gaps = np.flatnonzero(np.diff(edges) > 1)
                self._zero(first, zip(edges[gaps] + 1, edges[gaps + 1], strict=True))
        sync(self.view.folder)

    def _zero(self, first: int, runs: Iterable[tuple[int, int]]) -> None:
        size = self.view.size
        with self.view.path(first).open("r+b") as file:
            for start, stop in runs:
                for at in range(start * size, stop * size, _PIECE):
                    piece = os.pread(file.fileno(), min(_PIECE, stop * size - at), at)
                    if piece != (zeros := bytes(len(piece))):
                        _write(file.fileno(), zeros, at)
            _sync(file.fileno())

    def _files(self, live: NDArray[np.int64]) -> list[tuple[int, int, NDArray[np.int64]]]:
        """Each file's first number, how many records it has room for, and its live records."""
        view = self.view
        parts = np.split(live, np.searchsorted(live, view.starts))[1:]
        held = (view.path(first).stat().st_size // view.size for first in view.starts)
        return list(zip(view.starts, held, parts, strict=True))

    def _delete(self, first: int) -> None:
        self.view.path(first).unlink(missing_ok=True)
        self.view = replace(self.view, starts=tuple(s for s in self.view.starts if s != first))
        self._rotate |= not self.view.starts or self.view.starts[-1] < first

    def _spans(self, count: int) -> list[tuple[int, int]]:
        starts = self.view.starts
        return [(a, min(b, count)) for a, b in zip(starts, (*starts[1:], count), strict=False)]
