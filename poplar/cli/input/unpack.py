"""From a user's file or pipe to lines of text that can be read more than once."""

import codecs
import gzip
import io
import os
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from poplar.cli.text import note
from poplar.errors import InputError

# Room for the longest string, 4 MiB, in hex and beside other columns.
MAX_LINE = 16 << 20
# The separators in one row or JSON line. Parsed, tiny fields take some 30 times their size.
MAX_PARTS = 1 << 20
# Past UNPACKED_FREELY bytes, a compressed file may not have grown more than MAX_RATIO times.
UNPACKED_FREELY = 256 << 20
MAX_RATIO = 100
# Stands for bytes that the charset cannot decode. They matter only if they lie in a value.
UNDECODABLE = "\udcff"

_BLOCK = 1 << 20
_SPOOL_IN_MEMORY = 32 << 20
_HANDLER = "poplar-undecodable"
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIPE_IT = "unpack it, or pipe it in and give - as the file"
_EXPORT_IT = "export it as CSV"
# Offset, signature, what the file is, and the remedy.
_NOT_TEXT = (
    (0, b"\xfd7zXZ\0", "compressed with xz", _PIPE_IT),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", _PIPE_IT),
    (4, b"1AY&SY", "compressed with bzip2", _PIPE_IT),
    (0, b"\x1f\x8b\x08", "compressed twice", _PIPE_IT),
    (0, b"PK\x03\x04", "compressed twice", _PIPE_IT),
    (257, b"ustar\x0000", "a tar archive", _PIPE_IT),
    (257, b"ustar  \0", "a tar archive", _PIPE_IT),
    (0, b"PAR1\x15", "a Parquet file", _EXPORT_IT),
    (0, b"SQLite format 3\0", "an SQLite database", _EXPORT_IT),
    (0, b"\xd0\xcf\x11\xe0", "an Office document", _EXPORT_IT),
)

codecs.register_error(_HANDLER, lambda error: (UNDECODABLE, getattr(error, "end", 0)))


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


class TextFile:
    """A file's text. `name` is for messages, and `suffix` is that of the unpacked file."""

    def __init__(self, name: str, raw: _Snapshot, charset: str | None) -> None:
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
            raise InputError(f"{name}: {error}; {_PIPE_IT}") from None
        self.suffix = PurePosixPath(inner).suffix
        with self._bytes() as stream:
            head = stream.read(1 << 16)
        for offset, signature, what, remedy in _NOT_TEXT:
            if head.startswith(signature, offset):
                raise InputError(f"{name} is {what}: {remedy}")
        self.charset = self._choose_charset(head, charset)

    def lines(self) -> Generator[str, None, None]:
        """The lines from the first, one reading at a time. Every line end has become "\\n"."""
        with self._bytes() as stream:
            text = io.TextIOWrapper(stream, self.charset, _HANDLER)
            number = 0
            try:
                while line := text.readline(MAX_LINE + 1):
                    number += 1
                    if len(line) > MAX_LINE and not line.endswith("\n"):
                        raise self.error(number, f"longer than {MAX_LINE:,} characters")
                    yield line
            finally:
                text.detach()

    @property
    def size(self) -> int:
        """The bytes on disk; zero for a pipe."""
        return self._raw.known_size

    @property
    def fraction(self) -> float:
        """How much of them the current reading has passed."""
        return self._raw.tell() / self.size if self.size else 0.0

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")

    def charset_advice(self, flag: str) -> str:
        return (
            f"not valid {self.charset.removesuffix('-sig')}: name the file's code page with "
            f"{flag}charset, such as cp1252 (Western Windows), cp1251 or gbk"
        )

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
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
            raise InputError(f"{self.name} is a workbook or an Office document: {_EXPORT_IT}")
        if not members:
            raise InputError(f"{self.name} is an empty archive")
        if len(members) > 1:
            raise InputError(
                f"{self.name} holds {len(members)} files, such as {', '.join(names[:3])}: "
                "choose one with unzip -p ARCHIVE NAME, pipe it in and give - as the file"
            )
        if members[0].flag_bits & 1:
            raise InputError(f"{self.name} is encrypted: {_PIPE_IT}")
        # The zipfile module bounds the memory of one read for these two methods only.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{self.name} is not compressed with Deflate: {_PIPE_IT}")
        return members[0]

    def _check_unpacked_size(self) -> None:
        """A pass of its own: it runs at the speed of zlib, where one over lines would not."""
        unpacked = 0
        with self._bytes() as stream:
            while block := stream.read(_BLOCK):
                unpacked += len(block)
                if unpacked > max(UNPACKED_FREELY, MAX_RATIO * self._raw.tell()):
                    raise InputError(
                        f"{self.name} unpacks to over {UNPACKED_FREELY >> 20} MiB and over "
                        f"{MAX_RATIO} times its size; if that is right, {_PIPE_IT}"
                    )

    def _choose_charset(self, head: bytes, given: str | None) -> str:
        for mark, charset in _MARKS.items():
            if head.startswith(mark):
                return charset
        if given and codecs.lookup(given).name not in ("utf-16", "utf-32"):
            return given
        # Without a mark, the line ends show UTF-16 and its byte order.
        if not given or codecs.lookup(given).name == "utf-16":
            units = [head[i : i + 2] for i in range(0, len(head), 2)]
            for charset in ("utf-16-le", "utf-16-be"):
                ends = units.count("\n".encode(charset)) + units.count("\r".encode(charset))
                if len(head) % 2 == 0 and ends > 0.9 * (head.count(b"\n") + head.count(b"\r")):
                    note(f"{self.name}: no byte-order mark; read as {charset}")
                    return charset
        return f"{codecs.lookup(given).name}-le" if given else "utf-8"


@contextmanager
def open_text(path: str, charset: str | None) -> Iterator[TextFile]:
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
        yield TextFile(name, raw, charset)
