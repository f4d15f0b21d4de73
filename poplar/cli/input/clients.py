"""Opens a file of clients' strings, with the further columns that a query needs."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

from poplar.cli.input.layout import Column, Layout
from poplar.cli.input.reader import Source
from poplar.cli.input.unpack import File, open_file
from poplar.cli.text import note
from poplar.errors import InputError


@contextmanager
def open_clients(
    path: str, layout: Layout, encoding: str, fields: Sequence[str], weight: str | None
) -> Iterator[Source]:
    """`fields` and `weight` are the names of columns."""
    details = [Column("--by", name, optional=True) for name in fields]
    details += [] if weight is None else [Column("--weight", weight)]
    layout = replace(layout, details=tuple(details))
    with open_file(path) as file:
        if encoding == "geo" and (pair := _pair(file, layout)):
            layout = replace(layout, column=pair[0], second_column=pair[1])
        elif times := len(layout.earlier_columns):
            note(f"warning: --column is given {times + 1} times, and only the last is used")
        with closing(Source(file, layout)) as source:
            yield source


def _pair(file: File, layout: Layout) -> list[str] | None:
    """The columns of the latitude and the longitude, if they are two."""
    column = layout.column or ""
    if len(layout.earlier_columns) == 1:
        return [*layout.earlier_columns, column]
    if column.count(",") != 1 or layout.earlier_columns:
        return None
    try:
        with closing(Source(file, layout)) as source:
            next(source.rows())
    except InputError:
        return [name.strip() for name in column.split(",")]
    return None
