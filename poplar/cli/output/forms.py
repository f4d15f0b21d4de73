"""Sends a result where the user asked for it, in the forms that they chose."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from poplar.cli.output import spreadsheet, summary, table
from poplar.cli.text import note
from poplar.errors import InputError

if TYPE_CHECKING:
    from poplar.queries.result import Result


@dataclass(frozen=True)
class Output:
    """Where a result goes. What can be checked is checked before the run, not after it."""

    json: bool = False
    csv: bool = False
    html: Path | None = None
    geojson: bool = False

    def __post_init__(self) -> None:
        if self.json and self.csv:
            raise click.UsageError("choose one of --json and --csv")
        if self.geojson and (self.json or self.csv):
            raise click.UsageError("--geojson takes the place of --json and --csv")
        if self.html is None:
            return
        if str(self.html) == "-" or self.html.is_dir():
            raise InputError("--html needs a file's name")
        if not self.html.exists():
            folder = self.html.parent
            if not folder.is_dir() or not os.access(folder, os.W_OK):
                raise InputError(f"cannot write {self.html}: {folder} is not a writable folder")
        elif self.html.stat().st_size and self.html.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--html would overwrite {self.html}, which is not a web page")

    def check(self, encoding: str | None) -> None:
        """Refuse a form that a result in this encoding cannot take."""
        if self.geojson and encoding != "geo":
            raise InputError("--geojson needs places, which only the geo encoding has")

    def show(self, result: "Result", *, one_machine: bool = False) -> None:
        """Print the result, even if the page cannot be written."""
        self.check(result.encoding)
        try:
            if self.html:
                from poplar.cli.output.page import write_page

                write_page(result, self.html, one_machine)
        finally:
            if self.json:
                print_json(result.to_dict())
            elif self.geojson:
                from poplar.cli.output import geojson

                print_json(geojson.document(result))
            elif self.csv:
                print_csv(spreadsheet.lines(result))
                for say in (summary.account, summary.blanks, summary.warnings):
                    for line in say(result):
                        note(line)
            else:
                print_lines(table.lines(result))


def print_json(document: dict[str, Any]) -> None:
    import json

    # In ASCII, so that it is exact in any locale and harmless on any terminal.
    click.echo(json.dumps(document))


def print_csv(rows: Iterable[str]) -> None:
    """In UTF-8, whatever the locale."""
    sys.stdout.buffer.writelines(f"{row}\n".encode() for row in rows)
    sys.stdout.buffer.flush()


def print_lines(lines: Iterable[str]) -> None:
    """Characters that the terminal's charset lacks come out as escapes."""
    charset = sys.stdout.encoding
    for line in lines:
        sys.stdout.write(line.encode(charset, "backslashreplace").decode(charset) + "\n")
    sys.stdout.flush()
