"""The one reader of users' files: lines, tables and JSON Lines, checked whole and then streamed."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import islice

from poplar.cli.input import jsonlines
from poplar.cli.input.layout import Layout
from poplar.cli.input.tables import Table
from poplar.cli.input.unpack import UNDECODABLE, TextFile, open_text
from poplar.cli.progress import progress_bar
from poplar.cli.text import note, plural
from poplar.errors import InputError

# The header is looked for in this much of the file.
HEAD_LINES = 200
_HEAD_CHARACTERS = 1 << 20
# A file that takes long enough to read for a progress bar.
_SLOW_BYTES = 4 << 20
# U+FEFF is the byte-order mark of a file that was joined to the end of another.
_SPACES = " \t\u00a0\ufeff"
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


class Remarks:
    """Counts what was skipped or mended, to say so once at the end."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], list[int]] = {}

    def add(self, template: str, noun: str, line: int, count: int = 1) -> None:
        self._seen.setdefault((template, noun), [line, 0])[1] += count

    def tell(self, name: str) -> None:
        for (template, noun), (line, count) in self._seen.items():
            place = f"line {line}" if count == 1 else f"first on line {line}"
            note(f"{name}: {template.format(plural(count, noun))} ({place})")


@dataclass(frozen=True)
class Summary:
    count: int


class Source:
    """A file's values. Call `check` first; iterating then reads the same values again."""

    def __init__(self, file: TextFile, layout: Layout) -> None:
        self.name = file.name
        self._file, self._layout = file, layout
        self._count = self._line = 0
        self._bar = ExitStack()
        self._cells = self._choose_format()
        # Readings that a caller left unfinished must end before the file closes.
        self._reading: Generator[tuple[int, str], None, None] | None = None

    def first_reading(self) -> Iterator[str]:
        """Every value. At the end it says what was skipped, and refuses a file with no values."""
        remarks = Remarks()
        count = 0
        update = self._bar.enter_context(progress_bar(self._file.size > _SLOW_BYTES))
        for count, value in enumerate(self._values(remarks), 1):
            if count % 4096 == 1:
                update("Reading", self._file.fraction)
            yield value
        self._bar.close()
        remarks.tell(self.name)
        if not count:
            raise InputError(f"{self.name} has no values")
        self._count = count

    def error(self, cause: str) -> InputError:
        """An error at the value that was read last."""
        return self._file.error(self._line, cause)

    def check(self, validate: Callable[[str], object]) -> Summary:
        """Read the whole file. An `InputError` from `validate` gets the file and line added."""
        for value in self.first_reading():
            try:
                validate(value)
            except InputError as error:
                raise self.error(str(error)) from None
        return Summary(self._count)

    def __iter__(self) -> Iterator[str]:
        count = 0
        for count, value in enumerate(self._values(Remarks()), 1):
            if count > self._count:
                break
            yield value
        if count != self._count:
            raise InputError(f"{self.name} changed while it was being read")

    def close(self) -> None:
        self._bar.close()
        self._end_reading()

    def _end_reading(self) -> None:
        if self._reading:
            self._reading.close()

    def _values(self, remarks: Remarks) -> Iterator[str]:
        self._end_reading()
        self._reading = self._cells(remarks)
        flag = self._layout.flag
        spaces = "" if self._layout.keep_spaces else _SPACES
        trimmed = f"trimmed the spaces around {{}}, which {flag}keep-spaces would keep"
        for line, cell in self._reading:
            self._line = line
            value = cell.strip(spaces)
            if not value:
                remarks.add("skipped {}", "empty value", line)
                continue
            if len(value) != len(cell):
                remarks.add(trimmed, "value", line)
            if UNDECODABLE in value:
                raise self.error(self._file.charset_advice(flag))
            yield value

    def _lines(self) -> Generator[tuple[int, str], None, None]:
        with closing(self._file.lines()) as lines:
            for number, line in enumerate(lines, 1):
                yield number, line.removesuffix("\n")

    def _head(self, skipped: int) -> list[str]:
        head: list[str] = []
        size = 0
        with closing(self._file.lines()) as lines:
            for line in islice(lines, skipped, skipped + HEAD_LINES):
                head.append(line)
                if (size := size + len(line)) > _HEAD_CHARACTERS:
                    break
        return head

    def _choose_format(self) -> Callable[[Remarks], Generator[tuple[int, str], None, None]]:
        file, layout = self._file, self._layout
        if layout.format == "lines":
            if layout.column:
                raise InputError(f"{layout.flag}format lines has no {layout.flag}column")
            return lambda _: self._lines()
        skipped = max(0, (layout.header_line or 0) - 1)
        head = self._head(skipped)
        first = next((line for line in head if not line.isspace()), None)
        declared = bool(layout.format or layout.delimiter or layout.header_line is not None)
        if layout.format == "jsonl" or (
            not declared and (file.suffix in _JSON_SUFFIXES or jsonlines.is_object(first or ""))
        ):
            return lambda _: jsonlines.values(file, layout)
        table = Table(file, head, skipped, layout)
        if not (layout.column or declared or file.suffix in _TABLE_SUFFIXES or table.is_evident()):
            return lambda _: self._lines()
        if table.is_empty():
            raise InputError(
                f"{file.name} has no values: there is no row in lines {skipped + 1} to "
                f"{skipped + HEAD_LINES}"
                if len(head) == HEAD_LINES or skipped
                else f"{file.name} has no values"
            )
        column = layout.column or layout.likely_column
        if not column:
            raise table.needs_column()
        return lambda remarks: table.values(column, remarks)


@contextmanager
def open_values(path: str, layout: Layout) -> Iterator[Source]:
    """Open a user's file, or standard input for "-"."""
    with open_text(path, layout.charset) as file, closing(Source(file, layout)) as source:
        yield source
