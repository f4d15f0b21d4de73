"""Takes the wanted cells from a table's rows, and refuses rows that do not match the header."""

import re
import shlex
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace

from poplar.cli.input import names, rows
from poplar.cli.input.layout import Layout
from poplar.cli.input.reading import Reading, Remarks
from poplar.cli.input.textfile import TextFile
from poplar.cli.text import plural
from poplar.errors import InputError

# A table of one column has no separator. The csv module wants one, so it gets a lone surrogate,
# which no value may hold.
_NO_DELIMITER = "\udcfe"
# What Markdown and database shells draw under a header.
_RULE = re.compile(r"[ :+]*-{3}[-:+ ]*")
# A first cell that may only introduce the header, as in "# x y" or "Columns: x y".
_INTRODUCTION = re.compile(r"\W+|.*:")


@dataclass(frozen=True)
class Header:
    """How a table's rows are laid out. Without a header, the `names` are all empty."""

    delimiter: str
    names: list[str]
    # The header's line, and how many lines come before the first row.
    line: int
    skipped: int
    # The lines above the header that nobody has asked to skip.
    title: range = range(0)
    # Whether another separator could be taken for this one, once there is no header to go by.
    has_rival: bool = False
    # Whether comments stand above the header, and so may also stand among the rows.
    has_comments: bool = False

    def locate(self, file: TextFile, layout: Layout) -> list[int]:
        """The index of each of the layout's columns."""
        indexes = []
        for flag, name, _ in layout.columns:
            if layout.headless:
                if name not in map(str, range(1, len(self.names) + 1)):
                    raise InputError(
                        f"{file.name} has no header, so {flag} is 1 to {len(self.names)}"
                    )
                found = [int(name) - 1]
            elif not (found := names.find(name, self.names)):
                choice = names.choice(self.names, flag, file.undecodable)
                raise InputError(f"{file.name} has no column '{name}'{choice}")
            if len(found) > 1:
                raise file.error(
                    self.line,
                    f"columns {found[0] + 1} and {found[1] + 1} both match '{name}': choose by "
                    f"number, with {self.by_number(layout)} {flag} {found[0] + 1}",
                )
            indexes += found
        return indexes

    def by_number(self, layout: Layout) -> str:
        """The flags that read the same rows, with numbers for the columns' names."""
        delimiter = "tab" if self.delimiter == "\t" else shlex.quote(self.delimiter)
        flags = [
            *([f"delimiter {delimiter}"] if self.has_rival else []),
            *([f"skip-lines {self.skipped}"] if self.skipped > layout.skip_lines else []),
            "header-line 0",
        ]
        return " ".join(layout.flag + flag for flag in flags)

    def numbering(self, fields: int, layout: Layout) -> str:
        if fields == 1:
            return f"give {self.by_number(layout)} {layout.flag}column 1"
        return (
            f"{self.by_number(layout)} numbers the columns, "
            f"for a {layout.flag}column from 1 to {fields}"
        )


def read(file: TextFile, header: Header, layout: Layout, remarks: Remarks) -> Reading:
    if title := header.title:
        remarks.add("skipped {} above the header", "line", f"line {title.start}", len(title))
    with closing(file.lines(header.skipped)) as lines:
        yield from body(file, header, lines, layout, remarks)


def body(
    file: TextFile,
    header: Header,
    lines: Iterable[tuple[int, str]],
    layout: Layout,
    remarks: Remarks,
) -> Reading:
    """The wanted cells of the rows that lie under one header."""
    indexes = header.locate(file, layout)
    width = len(header.names)
    named = set(header.names) if width > 1 and not layout.headless else set()
    # Empty cells at the end of a header name nothing, so rows may leave them out.
    needed = max((index + 1 for index, name in enumerate(header.names) if name), default=width)
    delimiter = header.delimiter if width > 1 else _NO_DELIMITER
    full = short = first_width = 0
    for line, cells in rows.split(file, lines, delimiter, layout, remarks):
        place = f"line {line}"
        if cells and cells[0].strip() in named and _same_names(cells, header):
            # Files that were joined may have their columns in different orders.
            header = replace(header, names=[cell.strip() for cell in cells])
            indexes = header.locate(file, layout)
            remarks.add("skipped {}", "repeated header", place)
            continue
        if named and line == header.skipped + 1 and _is_rule(cells):
            remarks.add("skipped {} under the header", "ruled line", place)
            continue
        if header.has_comments and _is_comment(cells, width):
            remarks.add("skipped {}", "comment", place)
            continue
        if len(cells) > width and rows.filled(cells[width:]):
            other = "" if full or short else _if_last(header, indexes, len(cells), layout)
            raise file.error(
                line,
                f"{len(cells)} fields in a table of {width} columns: quote the field that holds "
                f"the separator or, if it is the last, give {layout.flag}max-fields {width}{other}",
            )
        if len(cells) >= needed:
            full += any(cells)
        elif rows.filled(cells):
            short, first_width = short + 1, first_width or len(cells)
            remarks.add(f"read {{}} with fewer than {width} fields", "row", place)
        yield place, [cells[index] if index < len(cells) else "" for index in indexes]
    # A name that holds a space, or a word before the names, shifts every later column.
    may_shift = delimiter == " " or _INTRODUCTION.fullmatch(header.names[0])
    if named and short and (not full or (may_shift and short > full)):
        raise _too_wide(file, header, indexes, first_width, layout)


def _is_rule(cells: list[str]) -> bool:
    return any(cells) and all(_RULE.fullmatch(cell) for cell in cells if cell)


def _is_comment(cells: list[str], width: int) -> bool:
    """A value can start with # too, as a hashtag or a colour does."""
    return bool(cells) and cells[0].startswith("# " if len(cells) == width else "#")


def _same_names(cells: list[str], header: Header) -> bool:
    return sorted(cell.strip() for cell in cells) == sorted(header.names)


def _numbers(header: Header, indexes: list[int], layout: Layout) -> str:
    columns = zip(layout.columns, indexes, strict=True)
    return " ".join([header.by_number(layout), *(f"{c.flag} {index + 1}" for c, index in columns)])


def _if_last(header: Header, indexes: list[int], fields: int, layout: Layout) -> str:
    """The end of a hint, for a header that lines up with the end of rows of `fields` fields."""
    shifted = [index + fields - len(header.names) for index in indexes]
    if layout.headless or min(shifted) < 0:
        return ""
    return f"; if the names are those of the last fields, give {_numbers(header, shifted, layout)}"


def _too_wide(
    file: TextFile, header: Header, indexes: list[int], fields: int, layout: Layout
) -> InputError:
    cause = (
        f"the header has {len(header.names)} names, over rows of {plural(fields, 'field')}, "
        "so its columns may have shifted"
    )
    hints = _if_last(header, indexes, fields, layout)
    if max(indexes) < fields:
        numbers = _numbers(header, indexes, layout)
        hints += f"; if the names are those of the first fields, give {numbers}"
    return file.error(header.line, cause + (hints or f"; {header.numbering(fields, layout)}"))
