"""Finds a table's separator and header in its first lines, or says what the user must choose."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from poplar.cli.input import names
from poplar.cli.input.layout import Layout
from poplar.cli.input.rows import filled, splitter
from poplar.cli.input.tables import Header
from poplar.cli.input.textfile import HEAD_LINES, MAX_PARTS, TextFile
from poplar.cli.text import note
from poplar.errors import InputError

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]*', re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w .\-/%#]{0,63}(\([\w /%]*\))?")
# The shapes that values have and names seldom do. The first group takes in dates and addresses.
_SHAPE = re.compile(
    r"(?P<number>[-+$€£(\[]?\.?\d)|(?P<link>/|\w+://|[^@\s]+@)|(?P<domain>[\w-]+(?:\.[\w-]+)+\Z)"
)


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
        return self.fits, filled(self.cells), -self.first_line

    def is_like(self, other: "_Row") -> bool:
        return (self.delimiter, len(self.cells)) == (other.delimiter, len(other.cells))


def _shape(cell: str) -> str | None:
    match = _SHAPE.match(cell[:300])
    return match.lastgroup if match else None


class Top:
    """What the first lines of a file say about it as a table."""

    def __init__(self, file: TextFile, layout: Layout) -> None:
        self._file, self._layout = file, layout
        delimiters = layout.delimiter or ("\t" if layout.format == "tsv" else _DELIMITERS)
        # The lines above `_start` are not the table's, and need no remark.
        self._start = layout.skip_lines + 1
        self._declared = _SEP_LINE.fullmatch("".join(file.head()[:1]))
        if self._declared:
            delimiters = layout.delimiter or self._declared[1]
            self._start = max(self._start, 2)
        self._skipped = max(self._start, layout.header_line or 0) - 1
        self._head = [line[:MAX_PARTS] for line in file.head(self._skipped)]
        self._rows = [row for delimiter in delimiters for row in self._split(delimiter)]
        # The rows that could be the header: the user may have said that it is the first.
        self._choices = [
            row
            for row in self._rows
            if layout.header_line is None or row.first_line == self._first(row.delimiter).first_line
        ]

    def is_table(self) -> bool:
        """Whether the content alone marks a table, and not strings that happen to hold commas."""
        if self._declared or not self._rows:
            return bool(self._declared)
        header = self._likely_header()
        rows = [row for row in self._rows if row.delimiter == header.delimiter]
        body = [row.cells for row in rows if row.first_line > header.first_line]
        named = [cell for cell in header.cells if cell]
        return (
            len(set(named)) == len(named) > 1
            and all(_NAME.fullmatch(name) for name in named)
            and 2 * len(body) >= len(rows)
            and all(len(cells) == len(header.cells) and cells != header.cells for cells in body)
        )

    def header(self) -> Header:
        """The header that has the layout's column, or an error that says what to give."""
        name, layout = self._file.name, self._layout
        if not self._rows:
            lines = f"lines {self._skipped + 1} to {self._skipped + HEAD_LINES}"
            searched = len(self._head) == HEAD_LINES or self._skipped
            where = f": there is no row in {lines}" if searched else ""
            raise InputError(f"{name} has no values{where}")
        if layout.headless:
            return self._no_header()
        if not layout.columns:
            raise InputError(f"{name} looks like a table{self._hint()}")
        row = self._row_naming(layout.columns[0].name)
        self._doubt_names(row)
        self._doubt_lone_name(row)
        above = self._head[: row.first_line - self._skipped - 1]
        return Header(
            row.delimiter,
            row.cells,
            row.first_line,
            row.last_line,
            title=range(self._start, row.first_line),
            has_rival=self._has_rival(row),
            has_comments=any(line.startswith("#") for line in above),
        )

    def _split(self, delimiter: str) -> Iterator[_Row]:
        reader = splitter(self._head, delimiter, self._layout, strict=False)
        rows = [
            ([cell.strip() for cell in cells[: self._layout.max_fields]], reader.line_num)
            for cells in reader
        ]
        below = Counter(len(cells) for cells, _ in rows if filled(cells))
        first_line, most = self._skipped + 1, 0
        for cells, lines in rows:
            last_line = self._skipped + lines
            if count := filled(cells):
                below[len(cells)] -= 1
                fits = 2 * below[len(cells)] >= below.total()
                yield _Row(delimiter, first_line, last_line, cells, fits, count > most)
            first_line, most = last_line + 1, max(most, count) if count else 0

    def _first(self, delimiter: str) -> _Row:
        return next(row for row in self._rows if row.delimiter == delimiter)

    def _has_rival(self, row: _Row) -> bool:
        return any(len(other.cells) > 1 for other in self._rows if other.delimiter != row.delimiter)

    def _likely_header(self) -> _Row:
        def rank(row: _Row) -> tuple[bool, tuple[bool, int, int]]:
            alone = row.last_line >= self._rows[-1].last_line and row.first_line > self._skipped + 1
            return row.fits and not alone and filled(row.cells) > 1, row.rank

        best = max((row for row in self._choices if row.leads), key=rank)
        if not rank(best)[0]:
            return max(self._choices, key=lambda row: (-row.first_line, len(row.cells)))
        # A header may have an empty cell, as over an index column, and so lose to the next row.
        least = max(2, filled(best.cells) - 1)
        return next(
            row for row in self._choices if row.is_like(best) and filled(row.cells) >= least
        )

    def _row_naming(self, column: str) -> _Row:
        flag = self._layout.flag
        named = [row for row in self._choices if names.find(column, row.cells)]
        if leading := [row for row in named if row.leads]:
            best = max(leading, key=lambda row: row.rank)
            starts = {row.first_line for row in self._rows if row.is_like(best)}
            # A value that equals its column's name must not outrank a header with an empty cell.
            above = (
                row
                for row in leading
                if row.is_like(best)
                and row.first_line < best.first_line
                and row.last_line + 1 in starts
                and filled(row.cells) >= filled(best.cells) - 1
                and names.find(column, row.cells) == names.find(column, best.cells)
            )
            return next(above, best)
        message = f"{self._file.name} has no column '{column}'{self._hint()}"
        if lines := [row.first_line for row in named if self._is_header(row) is not False]:
            message += f"; if line {min(lines)} is the header, give {flag}header-line {min(lines)}"
        if not self._layout.delimiter:
            for other in " :":
                if any(row.leads and names.find(column, row.cells) for row in self._split(other)):
                    message += f"; if '{other}' is the separator, give {flag}delimiter '{other}'"
        raise InputError(message)

    def _columns_below(self, row: _Row) -> list[tuple[str, list[str]]]:
        """Each of the row's cells, with the filled cells under it, but for repeats of the row."""
        below = [
            other.cells
            for other in self._rows
            if other.is_like(row) and other.first_line > row.first_line
            if other.cells != row.cells or len(row.cells) == 1
        ]
        return [
            (cell, [cells[index] for cells in below if cells[index]])
            for index, cell in enumerate(row.cells)
            if cell
        ]

    def _is_header(self, row: _Row) -> bool | None:
        """Whether the row differs from those below it as a header would, if there is any sign."""
        verdict = None
        for cell, below in self._columns_below(row):
            shapes = Counter(map(_shape, below or [cell]))
            usual = next((shape for shape, n in shapes.items() if 2 * n > shapes.total()), None)
            if usual and not _shape(cell) and cell not in below:
                return True
            if cell in below or (usual and usual == _shape(cell)):
                verdict = False
        return verdict

    def _doubt_names(self, row: _Row) -> None:
        """Speak up if what is taken for the header looks like a client's row."""
        layout = self._layout
        if layout.header_line is not None or self._is_header(row) is not False:
            return
        index = names.find(layout.columns[0].name, row.cells)[0]
        by_number = self._as_data(row).by_number(layout)
        doubt = (
            f"this looks like a row, not a header: if it is a row, give {by_number} "
            f"{layout.flag}column {index + 1}; if it is the header, give "
            f"{layout.flag}header-line {row.first_line}"
        )
        # Names can be years, or be among their own values. Both at once is too unlikely.
        recurs = any(cell == row.cells[index] in below for cell, below in self._columns_below(row))
        if recurs and any(map(_shape, row.cells)):
            raise self._file.error(row.first_line, doubt)
        note(f"warning: {self._file.name}, line {row.first_line}: {doubt}")

    def _doubt_lone_name(self, header: _Row) -> None:
        """Under one name the rows stay whole, so speak up if they all split in the same way."""
        if len(header.cells) > 1:
            return
        for delimiter in dict.fromkeys(row.delimiter for row in self._rows):
            below = [
                row
                for row in self._rows
                if row.delimiter == delimiter and row.first_line > header.last_line
            ]
            if below and len(below[0].cells) > 1 and all(map(below[0].is_like, below)):
                width = len(below[0].cells)
                note(
                    f"warning: {self._file.name} has one name over rows of {width} fields, so "
                    "each row is taken whole; to split them, "
                    + self._as_data(below[0]).numbering(width, self._layout)
                )
                return

    def _as_data(self, row: _Row) -> Header:
        """The table if this row is a client's. It then starts at the first row of that width."""
        first = next(other for other in self._rows if other.is_like(row))
        above = first.first_line - 1 if first is not self._first(row.delimiter) else 0
        return Header(row.delimiter, [], 0, above, has_rival=self._has_rival(row))

    def _hint(self) -> str:
        layout, row = self._layout, self._likely_header()
        flag, line = layout.flag, row.first_line
        is_header = True if layout.header_line else self._is_header(row)
        numbers = self._as_data(row).numbering(len(row.cells), layout)
        if is_header is False:
            return (
                f", and seems to have no header: {numbers}; if line {line} is the header, "
                f"give {flag}header-line {line}{names.or_whole_lines(layout)}"
            )
        hint = names.choice(row.cells, f"{flag}column", self._file.undecodable)
        hint += names.or_whole_lines(layout)
        return hint if is_header else f"{hint}; if line {line} is not a header, {numbers}"

    def _no_header(self) -> Header:
        """The first row sets the width, so that a later one with more fields is noticed."""
        name, layout = self._file.name, self._layout
        flag = layout.flag
        first = max(
            self._choices, key=lambda row: (row.fits and len(row.cells) > 1, len(row.cells))
        )
        delimiter, width = first.delimiter, layout.max_fields or len(first.cells)
        if len(first.cells) < width:
            delimiter = max(self._rows, key=lambda row: (len(row.cells), row.fits)).delimiter
        if not layout.columns:
            raise InputError(f"{name} has no header: give a {flag}column from 1 to {width}")
        for column in layout.columns:
            number = int(column.name) if re.fullmatch("[0-9]{1,9}", column.name) else 0
            wider = [row for row in self._rows if len(row.cells) >= number > width]
            if row := max(wider, key=lambda row: (row.fits, -row.first_line), default=None):
                raise InputError(
                    f"{name} has no header, and its first row has no {column.flag} {number}: "
                    f"if the rows start on line {row.first_line}, give {flag}skip-lines "
                    f"{row.first_line - 1}; if they start earlier, give {flag}max-fields "
                    f"{max(len(other.cells) for other in wider)}"
                )
        # Rows with no filled cell are read too, so that they are counted among the empty values.
        return Header(delimiter, [""] * width, 0, self._skipped)
