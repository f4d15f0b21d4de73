"""Logs that name their columns in a directive: W3C's "#Fields:", and Zeek's "#fields"."""

import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, groupby

from poplar.cli.input import names, rows, tables
from poplar.cli.input.layout import Layout
from poplar.cli.input.reading import Reading, Remarks
from poplar.cli.input.textfile import MAX_PARTS, TextFile
from poplar.errors import InputError

_FIELDS = re.compile(r"# *fields[:\t,;| ]\s*(?P<names>\S.*)", re.IGNORECASE)
# Both formats write a dash for a field that has no value. Zeek can declare other markers.
_MISSING = "-"
_MARKER = re.compile(r"#(unset_field|empty_field)[\t,;| ](.+)")


def is_log(file: TextFile, layout: Layout) -> bool:
    """Whether the comments at the top name the columns."""
    head = [line for line in file.head(layout.skip_lines) if not line.isspace()]
    top = next((index for index, line in enumerate(head) if not line.startswith("#")), len(head))
    column = layout.column
    for index, line in enumerate(head):
        # After a quote, what looks like a directive may lie inside a table's cell.
        if index >= top and '"' in line:
            break
        if not (_is_standard(line) and (match := _FIELDS.match(line))):
            continue
        # Further down, as in the tail of a log, the directive must name the wanted column.
        if index < top or (column and names.find(column, _names(match["names"])[0])):
            return True
    if not (found := [match for line in head[:top] if (match := _FIELDS.match(line))]):
        return False
    # Another spelling, such as "# Fields:", may only be a remark above an ordinary table.
    row = "".join(head[top : top + 1])[:MAX_PARTS]
    header = _header(0, found[-1]["names"], row, layout)
    cells = next(rows.splitter([row], header.delimiter, layout, strict=False), [])
    return len(cells) == len(header.names) and not (column and names.find(column, cells))


def read(file: TextFile, layout: Layout, remarks: Remarks) -> Reading:
    """Each "#Fields" line holds until the next, since a server's settings can change."""
    markers = {"unset_field": _MISSING}
    offered: dict[str, None] = {}
    found = False
    with closing(file.lines(layout.skip_lines)) as lines:
        for (line, fields), group in groupby(_rows(lines, markers, remarks), lambda row: row[0]):
            numbered = (row for _, row in group)
            first = next(numbered)
            section = chain([first], numbered)
            header = _header(line, fields, first[1], layout)
            if not layout.columns:
                raise InputError(f"{file.name} is a log with fields{_hint(file, header, layout)}")
            if not (layout.headless or names.find(layout.columns[0].name, header.names)):
                offered |= dict.fromkeys(header.names)
                yield from ((f"line {number}", [""]) for number, _ in section)
                continue
            found = True
            # Logs with tabs escape what they must, and quote nothing.
            style = replace(layout, no_quotes=True) if header.delimiter == "\t" else layout
            for place, cells in tables.body(file, header, section, style, remarks):
                yield place, ["" if cell in markers.values() else cell for cell in cells]
    if offered and not found:
        flag, name, _ = layout.columns[0]
        choice = names.choice(offered, flag, file.undecodable)
        raise InputError(f"{file.name} has no column '{name}'{choice}")


def _rows(
    lines: Iterable[tuple[int, str]], markers: dict[str, str], remarks: Remarks
) -> Iterator[tuple[tuple[int, str], tuple[int, str]]]:
    """Each row's line, after the directive that names its fields. Both come with their numbers."""
    fields, standard = None, False
    for number, line in lines:
        line = line.removeprefix("\ufeff")
        if line.startswith("#"):
            remarks.add("skipped {} starting with #", "line", f"line {number}")
            # Once the standard spelling has been used, another is only a remark.
            if (match := _FIELDS.match(line)) and (_is_standard(line) or not standard):
                fields, standard = (number, match["names"]), _is_standard(line)
            elif match := _MARKER.match(line.rstrip("\r\n")):
                markers[match[1]] = match[2]
        elif line.isspace():
            continue
        elif fields:
            yield fields, (number, line)
        else:
            remarks.add("skipped {} above the first #Fields", "line", f"line {number}")


def _is_standard(line: str) -> bool:
    return line[:8].lower() in ("#fields:", "#fields\t")


def _names(fields: str) -> tuple[list[str], str | None]:
    """A directive's names, and what parts them if it is not white space."""
    between = next((mark for mark in "\t,;|" if mark in fields), None)
    return [name.strip() for name in fields.split(between)], between


def _header(line: int, fields: str, row: str, layout: Layout) -> tables.Header:
    """Some logs put spaces or commas between the names, and tabs between the fields."""
    named, between = _names(fields)
    delimiter = layout.delimiter or ("\t" if "\t" in row else between or " ")
    if layout.headless:
        cells = next(rows.splitter([row[:MAX_PARTS]], delimiter, layout, strict=False))
        return tables.Header(delimiter, [""] * (layout.max_fields or len(cells)), line, 0)
    return tables.Header(delimiter, named, line, 0)


def _hint(file: TextFile, header: tables.Header, layout: Layout) -> str:
    if layout.headless:
        return f": give a {layout.flag}column from 1 to {len(header.names)}"
    choice = names.choice(header.names, f"{layout.flag}column", file.undecodable)
    return choice + names.or_whole_lines(layout)
