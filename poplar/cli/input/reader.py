"""The one reader of users' files, which are checked whole and then streamed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import repeat
from typing import Any, TypeAlias

from poplar.cli.input import counts, formats
from poplar.cli.input.layout import Layout
from poplar.cli.input.reading import Reading, Remarks
from poplar.cli.input.textfile import UNDECODABLE
from poplar.cli.input.unpack import File, open_file
from poplar.cli.progress import progress_bar
from poplar.errors import InputError

# A file that takes long enough to read for a progress bar.
_SLOW_BYTES = 4 << 20
# U+FEFF is the byte-order mark of a file that was joined to the end of another.
_SPACES = " \t\u00a0\ufeff"

# A value alone or, if the layout has details, a tuple of the value and those.
Entry: TypeAlias = str | tuple[str, ...]


@dataclass(frozen=True)
class Summary:
    """`count` is the number of clients."""

    count: int


class Source:
    """A file's values. After `check`, iterating reads them again, and gives one for each client."""

    def __init__(self, file: File, layout: Layout) -> None:
        self.name = file.name
        self._file, self._layout = file, layout
        self._clients = 0
        self._place = ""
        self._bar = ExitStack()
        self._format, self._undecodable = formats.choose(file, layout)
        # Readings that a caller left unfinished must end before the file closes.
        self._reading: Reading | None = None

    def rows(self) -> Iterator[tuple[Entry, int]]:
        """Each row's value, and how many clients it stands for.

        At the end it says what was skipped, and refuses a file with no values.
        """
        remarks = Remarks()
        total = 0
        update = self._bar.enter_context(progress_bar(self._file.size > _SLOW_BYTES))
        for number, (value, clients) in enumerate(self._read(remarks)):
            if number % 4096 == 0:
                update("Reading", self._file.fraction)
            if (total := total + clients) > counts.MAX_CLIENTS:
                raise self.error(f"the counts come to over {counts.MAX_CLIENTS:,} clients")
            yield value, clients
        self._bar.close()
        remarks.tell(self.name)
        if not total:
            raise InputError(f"{self.name} has no values")
        self._clients = total

    def error(self, cause: str) -> InputError:
        """An error at the row that was read last."""
        return self._file.error(self._place, cause)

    def check(self, validate: Callable[[Any], object]) -> Summary:
        """Read the whole file. An `InputError` from `validate` gets the file and place added."""
        for value, _ in self.rows():
            try:
                validate(value)
            except InputError as error:
                raise self.error(str(error)) from None
        return Summary(self._clients)

    def __iter__(self) -> Iterator[Entry]:
        total = 0
        for value, clients in self._read(Remarks()):
            if (total := total + clients) > self._clients:
                break
            yield from repeat(value, clients)
        if total != self._clients:
            raise InputError(f"{self.name} changed while it was being read")

    def close(self) -> None:
        self._bar.close()
        self._end_reading()

    def _end_reading(self) -> None:
        if self._reading:
            self._reading.close()

    def _read(self, remarks: Remarks) -> Iterator[tuple[Entry, int]]:
        self._end_reading()
        self._reading = self._format(remarks)
        layout = self._layout
        spaces = "" if layout.keep_spaces else _SPACES
        trimmed = f"trimmed the spaces around {{}}, which {layout.flag}keep-spaces would keep"
        for place, cells in self._reading:
            self._place = place
            value = cells[0].strip(spaces)
            if not value:
                remarks.add("skipped {}", "empty value", place)
                continue
            if UNDECODABLE in value or (cells[1:] and UNDECODABLE in "".join(cells[1:])):
                raise self.error(self._undecodable)
            try:
                clients = 1 if layout.count is None else counts.parse(cells[1])
            except InputError as error:
                raise self.error(str(error)) from None
            if not clients:
                remarks.add("skipped {} with a count of 0", "row", place)
                continue
            if len(value) != len(cells[0]):
                remarks.add(trimmed, "value", place)
            others = [cell.strip(spaces) for cell in cells[1 + (layout.count is not None) :]]
            if layout.second_column:
                value += f",{others.pop(0)}"
            yield (value, *others) if others else value, clients


@contextmanager
def open_values(path: str, layout: Layout) -> Iterator[Source]:
    """Open a user's file, or standard input for "-"."""
    with open_file(path) as file, closing(Source(file, layout)) as source:
        yield source
