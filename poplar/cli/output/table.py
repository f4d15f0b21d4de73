"""A result as a table with bars, for a terminal."""

import os
import shutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from poplar.cli.output import outline, summary
from poplar.cli.text import literal, shorten, visible

if TYPE_CHECKING:
    from poplar.queries.result import Result

_EIGHTHS = " ▏▎▍▌▋▊▉"
_NARROWEST_BAR, _WIDEST_BAR = 10, 30


def lines(result: "Result") -> Iterator[str]:
    """The value comes last, so that no width, script or length of its own can upset the columns."""
    from rich.cells import cell_len

    terminal = sys.stdout.isatty()
    columns = shutil.get_terminal_size().columns if terminal else 100
    shortened = False
    if rows := outline.lines(result):
        title = "sum" if result.max_weight else "count"
        figures = [(title, "error"), *((f"{row.count:,}", _error(row)) for row in rows)]
        digits, spread = (max(map(len, column)) for column in zip(*figures, strict=True))
        erring = any(error for _, error in figures[1:])
        heading, *counts = (
            count.rjust(digits) + (error.rjust(spread + 2) if erring else "")
            for count, error in figures
        )
        values = list(map(_value, rows))
        room = columns - len(heading) - len("  100.00%    ")
        longest = max(cell_len(value[:columns]) for value in values)
        width = min(_WIDEST_BAR, max(_NARROWEST_BAR, room - longest))
        greatest = max(1, *(row.count for row in rows))
        yield f"{heading}  {'share':>7}  {'':{width}}  value"
        for row, count, whole in zip(rows, counts, values, strict=True):
            value = fit(whole, max(20, room - width)) if terminal else whole
            shortened |= value != whole
            problem = row.hit and row.hit.problem
            yield (
                f"{count}  {row.share:>7}  {_bar(row.count / greatest, width)}  {value}"
                + (f"  ({visible(row.estimates)})" if row.estimates else "")
                + (f"  (!) {visible(problem)}" if problem else "")
            )
        yield ""
    yield from map(visible, summary.sentences(result) + summary.warnings(result))
    if shortened:
        yield "Values are shortened to fit; --json and --csv have them whole."


def _error(row: outline.Line) -> str:
    return "" if row.hit is None or row.hit.error is None else f"{row.hit.error:,}"


def _value(row: outline.Line) -> str:
    """No string can pass for a part, since `literal` quotes one that starts with a space."""
    value = "" if row.hit is None else literal(row.hit.value)
    if row.field is None:
        return value
    field = visible(row.field)
    return "  " * len(row.above) + (f"{field}: {value}" if row.hit else f"other {field}")


def _bar(fraction: float, width: int) -> str:
    eighths = max(1, round(8 * width * fraction)) if fraction > 0 else 0
    if sys.stdout.encoding.lower().startswith("utf"):
        bar = ("█" * (eighths // 8) + _EIGHTHS[eighths % 8]).rstrip()
    else:
        bar = "#" * -(-eighths // 8)
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.getenv("TERM") == "dumb"
    return bar.ljust(width) if plain else click.style(bar.ljust(width), fg="green")


def fit(value: str, cells: int) -> str:
    """Shortened to that many columns of a terminal: a line that wraps could pass for a row."""
    from rich.cells import cell_len

    tries = (shorten(value, limit) for limit in range(cells, 0, -1))
    return next(short for short in tries if cell_len(short) <= cells)
