"""What the user has said about a file. The reader works out whatever is left unsaid."""

from dataclasses import dataclass
from typing import NamedTuple


class Column(NamedTuple):
    """A column that is to be read, and the flag that named it."""

    flag: str
    name: str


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
    # Tried if the file turns out to have columns and `column` is not given.
    likely_column: str | None = None
    # How this file's flags begin, for the remedies in messages.
    flag: str = "--"

    @property
    def columns(self) -> list[Column]:
        """The values' column and then any others. There are none until the first is named."""
        if not (name := self.column or self.likely_column):
            return []
        counts = [] if self.count is None else [Column(f"{self.flag}count", self.count)]
        return [Column(f"{self.flag}column", name), *counts]

    @property
    def headless(self) -> bool:
        return self.header_line == 0
