"""A task's latest results side by side, for a terminal."""

import shutil
import sys
from collections.abc import Iterator, Sequence

from poplar.cli.output import table
from poplar.cli.output.history.timeline import Period
from poplar.cli.output.history.trends import BASELINE, Trend, error
from poplar.cli.text import literal, plural, visible

_VALUE_ROOM = 30
_MEANINGS = {
    "below": "the count was below the threshold, and need not be zero",
    "unlisted": "the prefix had no row of its own",
    "+": "its share has risen by more than noise and chance explain",
    "?": "noise or chance may explain the change",
}


def lines(periods: Sequence[Period], trends: Sequence[Trend]) -> Iterator[str]:
    """As many of the last periods as fit. The value comes last, where it cannot upset a column."""
    terminal = sys.stdout.isatty()
    room = shutil.get_terminal_size().columns if terminal else 120
    results = [period.result for period in periods if period.result]
    changes = ["", "change", "", "", *(trend.verdict for trend in trends)]
    columns, shown, position = [changes], list[Period](), len(results)
    room -= _width(changes)
    for period in reversed(periods):
        column = _column(period, position - 1, trends)
        if position < len(results) - 1 and room - _width(column) < _VALUE_ROOM:
            break
        columns.insert(0, column)
        shown.insert(0, period)
        position, room = position - bool(period.result), room - _width(column)

    values = [_value(t, max(room, 20) if terminal else None) for t in trends if t.last >= position]
    searched = results[-1].threshold is not None
    labels = ["", "value", "(reports)", "(threshold)" if searched else None, *values]
    widths, cells = [_width(column) - 2 for column in columns], set()
    # The strings that no column has come last, and have no label.
    for label, *row in zip(labels, *columns, strict=False):
        if label is not None:
            cells |= {*row[:-1], (row[-1] or "")[:1], (row[-1] or "")[-1:]}
            aligned = (f"{cell:>{width}}" for cell, width in zip(row, widths, strict=True))
            yield "  ".join([*aligned, label]).rstrip()
    yield ""
    yield from (f"{mark}: {meaning}." for mark, meaning in _MEANINGS.items() if mark in cells)
    if any(trend.change in ("new", "rising") for trend in trends) and len(results) <= BASELINE:
        yield f"The latest result is compared with only the {len(results) - 1} before it."
    yield from (visible(f"{period.name}: {period.remark}.") for period in shown if period.remark)
    errors = (error(hit, result) for result in results[position:] for hit in result.hits)
    if greatest := max(errors, default=0):
        yield f"Each count is within {greatest:,} of the truth."
    if position:
        latest = plural(len(results) - position, "result")
        yield f"These are the last {latest}; --html, --json and --csv have the earlier ones too."


def _column(period: Period, position: int, trends: Sequence[Trend]) -> list[str]:
    heading = period.start.split() if " " in period.start else period.start.split("-", 1)
    if (result := period.result) is None:
        return [*heading, "none", "-", *("-" for _ in trends)]
    counts = (
        f"{t.hits[position].count:,}"
        if position in t.hits
        else ("unlisted" if t.hit.prefix else "below")
        for t in trends
    )
    return [*heading, f"{result.reports:,}", f"{result.threshold or 0:,}", *counts]


def _width(column: list[str]) -> int:
    return max(map(len, column)) + 2


def _value(trend: Trend, cells: int | None) -> str:
    hit = trend.hit
    value = table.fit(literal(hit.value), cells) if cells else literal(hit.value)
    problem = f"  (!) {visible(hit.problem)}" if hit.problem else ""
    return value + ("  (prefix)" if trend.hit.prefix else "") + problem
