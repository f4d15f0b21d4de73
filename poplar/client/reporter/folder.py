"""One document that processes share without a lock, so a stopped or forked one holds nobody up.

The document is the file `state.N` with the highest N. A writer makes a draft, and links it as the
next N. Only one link to a name can succeed, and the others read again.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from poplar.errors import ResourceError
from poplar.task import quoting

_DRAFT = "draft."
_REVISION = re.compile(r"state\.([1-9][0-9]{0,14})")


class Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> tuple[int, bytes]:
        """The newest revision and its bytes. Revision 0 means that nothing was ever written."""
        with self._naming("read"):
            while revision := self._newest():
                try:
                    return revision, self._file(revision).read_bytes()
                except FileNotFoundError:
                    if revision == self._newest():
                        raise
        return 0, b""

    def replace(self, revision: int, data: bytes) -> bool:
        """Durably write the revision after this one, unless another writer has done so."""
        with self._naming("write"):
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._path.mkdir(0o700, exist_ok=True)
            descriptor, draft = tempfile.mkstemp(prefix=_DRAFT, dir=self._path)
            try:
                # Unbuffered, or a child that is forked now might write the buffer again.
                rest = memoryview(data)
                while rest:
                    rest = rest[os.write(descriptor, rest) :]
                os.fsync(descriptor)
                if self._newest() != revision:
                    return False
                os.link(draft, self._file(revision + 1))
            except (FileExistsError, FileNotFoundError):
                return False
            finally:
                os.close(descriptor)
                with suppress(OSError):
                    Path(draft).unlink()
        # Others can see it now. To report a failure would have the change made twice.
        with suppress(OSError):
            self._sync()
        with suppress(OSError):
            self._tidy(revision + 1)
        return True

    def _tidy(self, newest: int) -> None:
        """The drafts go first, or a slow writer could link its own to a name that is free again."""
        for draft in [path for path in self._path.iterdir() if path.name.startswith(_DRAFT)]:
            draft.unlink(missing_ok=True)
        for revision in self._revisions():
            if revision < newest:
                self._file(revision).unlink(missing_ok=True)

    def _sync(self) -> None:
        descriptor = os.open(self._path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _file(self, revision: int) -> Path:
        return self._path / f"state.{revision}"

    def _revisions(self) -> list[int]:
        matches = (_REVISION.fullmatch(path.name) for path in self._path.iterdir())
        return [int(match[1]) for match in matches if match]

    def _newest(self) -> int:
        try:
            return max(self._revisions(), default=0)
        except FileNotFoundError:
            return 0

    @contextmanager
    def _naming(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            name = quoting.file_name(str(self._path.parent))
            raise ResourceError(f"cannot {action} the queue in {name}: {error.strerror}") from None
