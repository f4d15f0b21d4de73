"""From a user's file or pipe to unpacked bytes that can be read more than once."""

import gzip
import io
import os
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from poplar.cli.input.signatures import EXPORT_IT, PIPE_IT
from poplar.cli.text import note
from poplar.errors import InputError

# Past UNPACKED_FREELY bytes, a compressed file may not have grown more than MAX_RATIO times.
UNPACKED_FREELY = 256 << 20
MAX_RATIO = 100

_BLOCK = 1 << 20
_SPOOL_IN_MEMORY = 32 << 20
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


class _Snapshot(io.RawIOBase):
    """The same bytes at every reading: a file up to its size when opened, or a pipe's copy.

    A pipe is copied only as far as it is read, so an endless line is refused before a disk fills.
    """

    def __init__(self, store: IO[bytes], size: int, pipe: IO[bytes] | None = None) -> None:
        self._store, self._size, self._pipe = store, size, pipe
        self._position = 0
        self.known_size = size

    def _pull(self) -> bool:
        if self._pipe is None or not (block := self._pipe.read(_BLOCK)):
            self._pipe = None
            return False
        self._store.seek(self._size)
        self._size += self._store.write(block)
        return True

    def readinto(self, buffer: Any) -> int:
        while self._position >= self._size and self._pull():
            pass
        self._store.seek(self._position)
        data = self._store.read(max(0, min(len(buffer), self._size - self._position)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        while whence == os.SEEK_END and self._pull():
            pass
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


class File:
    """`name` is for messages. `suffix` and the bytes at the `start` are the unpacked file's."""

    def __init__(self, name: str, raw: _Snapshot) -> None:
        self.name = name
        self._raw = raw
        self._member: zipfile.ZipInfo | None = None
        start = raw.read(4)
        self._gzipped = start.startswith(b"\x1f\x8b")
        inner = name.lower().removesuffix(".gz")
        try:
            if start in (b"PK\x03\x04", b"PK\x05\x06"):
                self._member = self._only_member()
                inner = self._member.filename.lower()
            if self._gzipped or self._member:
                self._check_unpacked_size()
        except _DAMAGE as error:
            raise InputError(f"{name} is damaged or cut off: {error}") from None
        except UnicodeDecodeError:
            raise InputError(f"{name} is damaged: a name in the archive is not UTF-8") from None
        except NotImplementedError as error:
            raise InputError(f"{name}: {error}; {PIPE_IT}") from None
        self.suffix = PurePosixPath(inner).suffix
        with self.open() as stream:
            self.start = stream.read(1 << 16)

    @property
    def size(self) -> int:
        """The bytes on disk; zero for a pipe."""
        return self._raw.known_size

    @property
    def fraction(self) -> float:
        """How much of them the current reading has passed."""
        return self._raw.tell() / self.size if self.size else 0.0

    def error(self, place: str, cause: str) -> InputError:
        return InputError(f"{self.name}, {place}: {cause}")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes from the first, one reading at a time."""
        self._raw.seek(0)
        buffered = io.BufferedReader(self._raw, 1 << 16)
        try:
            if self._member:
                with zipfile.ZipFile(buffered) as archive, archive.open(self._member) as member:
                    yield member
            elif self._gzipped:
                with gzip.open(buffered) as unpacked:
                    yield unpacked  # type: ignore[misc]
            else:
                yield buffered
        finally:
            buffered.detach()

    def _only_member(self) -> zipfile.ZipInfo:
        with zipfile.ZipFile(self._raw) as archive:
            members = [
                member
                for member in archive.infolist()
                if not member.filename.endswith("/")  # is_dir() fails on an empty name
                and not PurePosixPath(member.filename).name.startswith(".")
                and not member.filename.startswith("__MACOSX/")
            ]
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError(f"{self.name} is a workbook or an Office document: {EXPORT_IT}")
        if not members:
            raise InputError(f"{self.name} is an empty archive")
        if len(members) > 1:
            raise InputError(
                f"{self.name} holds {len(members)} files, such as {', '.join(names[:3])}: "
                "choose one with unzip -p ARCHIVE NAME, pipe it in and give - as the file"
            )
        if members[0].flag_bits & 1:
            raise InputError(f"{self.name} is encrypted: {PIPE_IT}")
        # The zipfile module bounds the memory of one read for these two methods only.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{self.name} is not compressed with Deflate: {PIPE_IT}")
        return members[0]

    def _check_unpacked_size(self) -> None:
        """A pass of its own: it runs at the speed of zlib, where one over lines would not."""
        unpacked = 0
        with self.open() as stream:
            while block := stream.read(_BLOCK):
                unpacked += len(block)
                if unpacked > max(UNPACKED_FREELY, MAX_RATIO * self._raw.tell()):
                    raise InputError(
                        f"{self.name} unpacks to over {UNPACKED_FREELY >> 20} MiB and over "
                        f"{MAX_RATIO} times its size; if that is right, {PIPE_IT}"
                    )


@contextmanager
def open_file(path: str) -> Iterator[File]:
    """Open a file, or standard input for "-"."""
    with ExitStack() as stack:
        if path == "-":
            if sys.stdin is None:
                raise InputError("standard input is closed")
            name, file = "standard input", sys.stdin.buffer
            if file.isatty():
                note("reading standard input; end with Ctrl-D")
            status = None
        else:
            try:
                name, file = path, stack.enter_context(Path(path).open("rb"))
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            status = os.fstat(file.fileno())
        if status and stat.S_ISREG(status.st_mode) and status.st_size:
            raw = _Snapshot(file, status.st_size)
        else:
            spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY))
            raw = _Snapshot(spool, 0, file)
        yield File(name, raw)
