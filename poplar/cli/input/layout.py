"""What the user has said about a file. The reader works out whatever is left unsaid."""

from dataclasses import dataclass, replace
from typing import NamedTuple


class Column(NamedTuple):
    """A column that is to be read, and the flag that named it."""

    flag: str
    name: str
    # Whether a record of JSON may lack it.
    optional: bool = False


@dataclass(frozen=True)
class Layout:
    column: str | None = None
    count: str | None = None
    format: str | None = None
    charset: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    skip_lines: int = 0
    max_fields: int | None = None
    no_quotes: bool = False
    keep_spaces: bool = False
    # The values that --column had before its last.
    earlier_columns: tuple[str, ...] = ()
    # A value's second half, which is joined to it by a comma.
    second_column: str | None = None
    # The fields and the weight that go with each value.
    details: tuple[Column, ...] = ()
    # Tried if the file turns out to have columns and `column` is not given.
    likely_column: str | None = None
    # How this file's flags begin, for the remedies in messages.
    flag: str = "--"

    @property
    def columns(self) -> list[Column]:
        """The values' column and then any others. There are none until the first is named."""
        if not (name := self.column or self.likely_column):
            return []
        return [Column(f"{self.flag}column", name), *self.other_columns]

    @property
    def other_columns(self) -> list[Column]:
        named = (("count", self.count), ("column", self.second_column))
        return [*(Column(self.flag + flag, n) for flag, n in named if n is not None), *self.details]

    @property
    def first_named(self) -> Column | None:
        """A column that the user asked for, if they asked for any."""
        given = [Column(f"{self.flag}column", self.column)] if self.column else []
        return next(iter(given + self.other_columns), None)

    def beside(self, clients: "Layout | None") -> "Layout":
        """For a second file, which borrows the column and the spaces of any file of clients."""
        if clients is None:
            return self
        keep_spaces = self.keep_spaces or clients.keep_spaces
        return replace(self, likely_column=clients.column, keep_spaces=keep_spaces)

    @property
    def headless(self) -> bool:
        return self.header_line == 0
