"""CSV and TSV: finding the separator, the header and the column, then streaming that column."""

import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from poplar.cli.input.layout import Layout
from poplar.cli.input.unpack import MAX_LINE, MAX_PARTS, UNDECODABLE, TextFile
from poplar.cli.text import fold, listing
from poplar.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

    from poplar.cli.input.reader import Remarks

_DELIMITERS = ",;\t|"
# A table of one column has no separator. The csv module wants one, so it gets a lone surrogate,
# which no value may hold.
_NO_DELIMITER = "\udcfe"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w .\-/%#]{0,63}(\([\w /%]*\))?")


@dataclass(frozen=True)
class _Row:
    """A row near the top of the file, as one separator would split it."""

    delimiter: str
    first_line: int
    last_line: int
    cells: list[str]
    # Rows of the same width follow it, as they would a header.
    fits: bool
    # It has more filled cells than any row since the last empty one, as a header under a title has.
    leads: bool

    @property
    def rank(self) -> tuple[bool, int, int]:
        return self.fits, _filled(self.cells), -self.first_line


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _reader(lines: Iterable[str], delimiter: str, layout: Layout, *, strict: bool) -> "Reader":
    csv.field_size_limit(MAX_LINE)
    return csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if layout.no_quotes else csv.QUOTE_MINIMAL,
        skipinitialspace=not layout.keep_spaces,
        strict=strict,
    )


class Table:
    """What the first lines of a file say about it as a table. `head` follows `skipped` lines."""

    def __init__(self, file: TextFile, head: list[str], skipped: int, layout: Layout) -> None:
        self._file, self._layout = file, layout
        delimiters = layout.delimiter or ("\t" if layout.format == "tsv" else _DELIMITERS)
        self._declared = _SEP_LINE.fullmatch(head[0]) if head and not skipped else None
        if self._declared:
            delimiters = layout.delimiter or self._declared[1]
            head, skipped = head[1:], 1
        self._top = skipped + 1
        self._head = [line[:MAX_PARTS] for line in head]
        self._rows = [row for delimiter in delimiters for row in self._split(delimiter, skipped)]

    def _split(self, delimiter: str, skipped: int) -> Iterator[_Row]:
        reader = _reader(self._head, delimiter, self._layout, strict=False)
        rows = [(cells, skipped + reader.line_num) for cells in reader]
        below = Counter(len(cells) for cells, _ in rows if _filled(cells))
        first_line, most = skipped + 1, 0
        for cells, last_line in rows:
            if filled := _filled(cells):
                below[len(cells)] -= 1
                fits = 2 * below[len(cells)] >= below.total()
                yield _Row(delimiter, first_line, last_line, cells, fits, filled > most)
                if self._layout.header_line is not None:
                    return
            first_line, most = last_line + 1, max(most, filled) if filled else 0

    def _likely_header(self) -> _Row:
        def rank(row: _Row) -> tuple[bool, tuple[bool, int, int]]:
            alone = row.last_line >= self._rows[-1].last_line and row.first_line > self._top
            return row.fits and not alone and _filled(row.cells) > 1, row.rank

        best = max((row for row in self._rows if row.leads), key=rank)
        if not rank(best)[0]:
            return max(self._rows, key=lambda row: (-row.first_line, len(row.cells)))
        # A header may have an empty cell, as over an index column, and so lose to the next row.
        above = (
            row
            for row in self._rows
            if (row.delimiter, len(row.cells)) == (best.delimiter, len(best.cells))
            and _filled(row.cells) >= max(2, _filled(best.cells) - 1)
        )
        return next(above)

    def is_empty(self) -> bool:
        return not self._rows

    def is_evident(self) -> bool:
        """Whether the content alone marks a table, and not strings that happen to hold commas."""
        if self._declared or not self._rows:
            return bool(self._declared)
        header = self._likely_header()
        rows = [row for row in self._rows if row.delimiter == header.delimiter]
        body = [row.cells for row in rows if row.first_line > header.first_line]
        names = [cell.strip() for cell in header.cells if cell.strip()]
        return (
            len(set(names)) == len(names) > 1
            and all(_NAME.fullmatch(name) for name in names)
            and 2 * len(body) >= len(rows)
            and all(len(cells) == len(header.cells) and cells != header.cells for cells in body)
        )

    def needs_column(self) -> InputError:
        return InputError(f"{self._file.name} looks like a table{self._columns_hint()}")

    def _columns_hint(self) -> str:
        flag = self._layout.flag
        names = [cell.strip() for cell in self._likely_header().cells if cell.strip()]
        if any(UNDECODABLE in name for name in names):
            return f", and its header is {self._file.charset_advice(flag)}"
        return (
            f": choose one of {listing(names)} with {flag}column, "
            f"or take whole lines with {flag}format lines"
        )

    def _locate(self, column: str) -> tuple[_Row, int]:
        name, flag = self._file.name, self._layout.flag
        if self._layout.header_line == 0:
            row = max(self._rows, key=lambda row: (row.fits and len(row.cells) > 1, len(row.cells)))
            if not (column.isdecimal() and 1 <= int(column) <= len(row.cells)):
                raise InputError(f"{name} has no header, so {flag}column is 1 to {len(row.cells)}")
            return row, int(column) - 1
        wanted = fold(column)
        named = [row for row in self._rows if any(fold(cell) == wanted for cell in row.cells)]
        if not any(row.leads for row in named):
            message = f"{name} has no column '{column}'{self._columns_hint()}"
            if column.isdecimal():
                message += f"; if there is no header, {flag}header-line 0 numbers the columns"
            if named:
                line = min(row.first_line for row in named)
                message += f"; if line {line} is the header, give {flag}header-line {line}"
            raise InputError(message)
        row = max((row for row in named if row.leads), key=lambda row: row.rank)
        places = [i for i, cell in enumerate(row.cells) if cell.strip() == column] or [
            i for i, cell in enumerate(row.cells) if fold(cell) == wanted
        ]
        if len(places) > 1:
            raise self._file.error(
                row.first_line,
                f"columns {places[0] + 1} and {places[1] + 1} both match '{column}': "
                f"give {flag}column the exact name, or rename one",
            )
        return row, places[0]

    def values(self, column: str, remarks: "Remarks") -> Generator[tuple[int, str], None, None]:
        """Each row's line number and its cell in the column."""
        file, layout = self._file, self._layout
        header, place = self._locate(column)
        width = len(header.cells)
        headless = layout.header_line == 0
        delimiter = header.delimiter if width > 1 else _NO_DELIMITER
        skipped = header.first_line - 1 if headless else header.last_line
        repeat = header.cells if width > 1 and not headless else None
        if not headless and header.first_line > self._top:
            remarks.add("skipped {} above the header", "line", 1, header.first_line - self._top)
        line = skipped + 1
        row_size = separators = 0

        def bounded(lines: Iterable[str]) -> Iterator[str]:
            nonlocal row_size, separators
            for text in lines:
                row_size += len(text)
                separators += text.count(delimiter)
                if row_size > MAX_LINE + 1:
                    raise file.error(
                        line, f"a row of over {MAX_LINE:,} characters; is a quote left open?"
                    )
                if separators > MAX_PARTS:
                    raise file.error(line, f"a row with over {MAX_PARTS:,} separators")
                yield text

        with closing(file.lines()) as lines:
            reader = _reader(bounded(islice(lines, skipped, None)), delimiter, layout, strict=True)
            try:
                for cells in reader:
                    if len(cells) != width:
                        self._check_width(cells, width, line, remarks)
                    if cells == repeat:
                        remarks.add("skipped {}", "repeated header", line)
                    else:
                        yield line, cells[place] if place < len(cells) else ""
                    line, row_size, separators = skipped + reader.line_num + 1, 0, 0
            except csv.Error as error:
                cause = "is never closed" if "end of data" in str(error) else "is followed by text"
                raise file.error(
                    line,
                    f"a quoted field {cause}; if quotes are plain characters here, "
                    f"give {layout.flag}no-quotes",
                ) from None

    def _check_width(self, cells: list[str], width: int, line: int, remarks: "Remarks") -> None:
        if _filled(cells[width:]):
            raise self._file.error(
                line,
                f"{len(cells)} fields in a table of {width} columns: quote the field that holds "
                f"the separator, or name another with {self._layout.flag}delimiter",
            )
        if len(cells) < width and _filled(cells):
            remarks.add("read {} with fewer fields than the header", "row", line)
