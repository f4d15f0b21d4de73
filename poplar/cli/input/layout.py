"""What the user has said about a file. The reader works out whatever is left unsaid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    column: str | None = None
    format: str | None = None
    charset: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    no_quotes: bool = False
    keep_spaces: bool = False
    # Tried if the file turns out to be a table and `column` is not given.
    likely_column: str | None = None
    # How this file's flags begin, for the remedies in messages.
    flag: str = "--"
