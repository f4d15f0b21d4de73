"""A result on standard output: a table with bars, JSON or CSV."""

import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from poplar.cli.output import summary
from poplar.cli.text import literal, note, shorten, visible
from poplar.errors import InputError

if TYPE_CHECKING:
    from poplar.queries.result import Result

_EIGHTHS = " ▏▎▍▌▋▊▉"
_NARROWEST_BAR, _WIDEST_BAR = 10, 30
# What a spreadsheet would run, but for plain numbers. Apostrophes are matched so that taking one
# away undoes the guard.
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)'*(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\n])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# Semicolons and tabs too: some spreadsheets split on them, and could start a formula there.
_NEEDS_QUOTES = re.compile(r'[",;\t\n]|\A |\ \Z|\A\Z')


@dataclass(frozen=True)
class Output:
    """Where a result goes. What can be checked is checked before the run, not after it."""

    json: bool = False
    csv: bool = False
    html: Path | None = None

    def __post_init__(self) -> None:
        if self.json and self.csv:
            raise click.UsageError("choose one of --json and --csv")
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

    def show(self, result: "Result", *, one_machine: bool = False) -> None:
        """Print the result, even if the page cannot be written."""
        try:
            if self.html:
                from poplar.cli.output.page import write_page

                write_page(result, self.html, one_machine)
        finally:
            if self.json:
                print_json(result.to_dict())
            elif self.csv:
                sys.stdout.buffer.writelines(f"{row}\n".encode() for row in _csv(result))
                sys.stdout.buffer.flush()
                for line in summary.account(result) + summary.warnings(result):
                    note(line)
            else:
                print_lines(_table(result))


def print_json(document: dict[str, Any]) -> None:
    import json

    # In ASCII, so that it is exact in any locale and harmless on any terminal.
    click.echo(json.dumps(document))


def print_lines(lines: Iterable[str]) -> None:
    """Characters that the terminal's charset lacks come out as escapes."""
    charset = sys.stdout.encoding
    for line in lines:
        sys.stdout.write(line.encode(charset, "backslashreplace").decode(charset) + "\n")
    sys.stdout.flush()


def _csv(result: "Result") -> Iterator[str]:
    marked = any(hit.problem for hit in result.hits)
    yield "value,count,problem" if marked else "value,count"
    for hit in result.hits:
        problem = f",{_cell(hit.problem) if hit.problem else ''}" if marked else ""
        yield f"{_cell(hit.value)},{hit.count}{problem}"


def _cell(text: str) -> str:
    text = _CONTROL.sub(lambda control: visible(control[0]), text)
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _bar(fraction: float, width: int) -> str:
    eighths = max(1, round(8 * width * fraction)) if fraction > 0 else 0
    if sys.stdout.encoding.lower().startswith("utf"):
        bar = ("█" * (eighths // 8) + _EIGHTHS[eighths % 8]).rstrip()
    else:
        bar = "#" * -(-eighths // 8)
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.getenv("TERM") == "dumb"
    return bar.ljust(width) if plain else click.style(bar.ljust(width), fg="green")


def _fit(value: str, cells: int) -> str:
    """Shortened to that many columns of a terminal: a line that wraps could pass for a row."""
    from rich.cells import cell_len

    tries = (shorten(value, limit) for limit in range(cells, 0, -1))
    return next(short for short in tries if cell_len(short) <= cells)


def _table(result: "Result") -> Iterator[str]:
    """The value comes last, so that no width, script or length of its own can upset the columns."""
    from rich.cells import cell_len

    terminal = sys.stdout.isatty()
    columns = shutil.get_terminal_size().columns if terminal else 100
    shortened = False
    if result.hits:
        values = [literal(hit.value) for hit in result.hits]
        digits = max(len("count"), *(len(f"{hit.count:,}") for hit in result.hits))
        room = columns - digits - len("  100.00%    ")
        longest = max(cell_len(value[:columns]) for value in values)
        width = min(_WIDEST_BAR, max(_NARROWEST_BAR, room - longest))
        greatest = max(1, *(hit.count for hit in result.hits))
        yield f"{'count':>{digits}}  {'share':>7}  {'':{width}}  value"
        for hit, whole in zip(result.hits, values, strict=True):
            value = _fit(whole, max(20, room - width)) if terminal else whole
            shortened |= value != whole
            yield (
                f"{hit.count:>{digits},}  {summary.share(hit.count, result):>7}  "
                f"{_bar(hit.count / greatest, width)}  {value}"
                + (f"  (!) {visible(hit.problem)}" if hit.problem else "")
            )
        yield ""
    yield from map(visible, summary.sentences(result) + summary.warnings(result))
    if shortened:
        yield "Values are shortened to fit; --json and --csv have them whole."
