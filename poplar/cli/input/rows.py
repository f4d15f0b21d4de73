"""Splits lines into rows of cells, as spreadsheets quote them."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from poplar.cli.input.layout import Layout
from poplar.cli.input.reading import Remarks
from poplar.cli.input.textfile import MAX_LINE, MAX_PARTS, TextFile

if TYPE_CHECKING:
    from _csv import Reader


def filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def splitter(lines: Iterable[str], delimiter: str, layout: Layout, *, strict: bool) -> "Reader":
    csv.field_size_limit(MAX_LINE)
    return csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if layout.no_quotes else csv.QUOTE_MINIMAL,
        skipinitialspace=not layout.keep_spaces,
        strict=strict,
    )


def split(
    file: TextFile,
    lines: Iterable[tuple[int, str]],
    delimiter: str,
    layout: Layout,
    remarks: Remarks,
) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, and its cells."""
    first = 0
    held: list[str] = []
    no_quotes = f"if quotes are plain characters here, give {layout.flag}no-quotes"

    def bounded() -> Iterator[str]:
        nonlocal first
        size = separators = 0
        for number, line in lines:
            if not held:
                # A byte-order mark is left where one file was joined to the end of another.
                first, line, size, separators = number, line.removeprefix("\ufeff"), 0, 0
            size += len(line)
            separators += line.count(delimiter)
            if size > MAX_LINE + len("\r\n"):
                raise file.error(
                    first, f"a row of over {MAX_LINE:,} characters; is a quote left open?"
                )
            if separators > MAX_PARTS:
                raise file.error(first, f"a row with over {MAX_PARTS:,} separators")
            held.append(line)
            yield line

    try:
        for cells in splitter(bounded(), delimiter, layout, strict=True):
            # Two stray quotes make one row of all that lie between them.
            if len(held) > 1 and all(line.count(delimiter) >= len(cells) - 1 for line in held):
                template = f"read {{}} of several lines that each look like a row; {no_quotes}"
                remarks.add(template, "row", f"line {first}")
            if layout.max_fields and len(cells) > layout.max_fields:
                kept = layout.max_fields - 1
                cells[kept:] = [_rest("".join(held), kept, delimiter, layout)]
            held.clear()
            yield first, cells
    except csv.Error as error:
        cause = "is never closed" if "end of data" in str(error) else "is followed by text"
        raise file.error(first, f"a quoted field {cause}; {no_quotes}") from None


def _rest(row: str, fields: int, delimiter: str, layout: Layout) -> str:
    """What follows a row's first few fields, exactly as it is written."""
    spaces = "" if layout.keep_spaces else " *+"
    quoted = "" if layout.no_quotes else '"(?:[^"]|"")*+"|'
    end = re.escape(delimiter)
    start = re.match(f"(?:{spaces}(?>{quoted}[^{end}]*){end}){{{fields}}}{spaces}", row)
    assert start is not None
    return row[start.end() :].rstrip("\r\n")
