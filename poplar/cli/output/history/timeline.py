"""A task's results in order of time, with the stretches that have none."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from poplar.client.fetcher import BatchStatus, History
from poplar.errors import ProtocolError
from poplar.queries.result import Result, Window
from poplar.task.windows import DAY, Span, Windows

_CAUSES = {"aborted": "aborted", "done": "expired", "closing": "under way", "running": "under way"}


@dataclass(frozen=True)
class Period:
    """So many `windows` or, in a task that has none, one batch. Without a result it has a `cause`.

    `start` is the first words of `name`: a date and perhaps a time, or the batch's number.
    """

    name: str
    start: str
    result: Result | None = None
    cause: str = ""
    windows: int = 1

    @property
    def remark(self) -> str:
        if self.result is None:
            return f"no result: {self.cause}"
        return f"{self.windows:,} windows joined" if self.windows > 1 else ""


def periods(history: History, windows: Windows | None) -> list[Period]:
    """From the oldest result on, up to the last window that has closed."""
    if not history.results:
        return []
    entries: dict[int, Result | BatchStatus] = {
        **{batch.id: batch for batch in history.without if batch.state in _CAUSES},
        **{result.batch or 0: result for result in history.results},
    }
    first = history.results[0].batch or 0
    kept = {number: entries[number] for number in sorted(entries) if number >= first}
    if windows is None:
        return [_of_batch(number, entry) for number, entry in kept.items()]
    try:
        return list(_of_windows(list(kept.values()), history, windows))
    except (ValueError, OverflowError):
        raise ProtocolError("the leader gives a window that is no time") from None


def _outcome(entry: Result | BatchStatus) -> tuple[Result | None, str]:
    return (entry, "") if isinstance(entry, Result) else (None, _CAUSES[entry.state])


def _of_batch(number: int, entry: Result | BatchStatus) -> Period:
    closed = f", closed {entry.closed}" if entry.closed else ""
    return Period(f"batch {number}{closed}", f"batch {number}", *_outcome(entry))


def _of_windows(
    entries: list[Result | BatchStatus], history: History, windows: Windows
) -> Iterator[Period]:
    def period(span: Span, result: Result | None, cause: str) -> Period:
        return Period(*_names(span, windows.every), result, cause, span.until - span.first)

    reached = None
    for entry in entries:
        span = _span(entry.window, windows.every)
        if reached is not None and reached < span.first:
            yield period(Span(reached, span.first), None, "too few reports")
        yield period(span, *_outcome(entry))
        reached = span.until
    status = history.status
    if reached is not None and status.next_closing and status.more_to_come:
        still_open = windows.first_open(_seconds(status.next_closing) - 1)
        if reached < still_open:
            yield period(Span(reached, still_open), None, "too few reports, or not yet collected")


def _span(window: Window | None, every: int) -> Span:
    if window is None:
        raise ValueError
    span = Span(_seconds(window["start"]) // every, _seconds(window["end"]) // every)
    if span.first >= span.until:
        raise ValueError
    return span


def _seconds(time: str) -> int:
    return int(datetime.fromisoformat(time).timestamp())


def _names(span: Span, every: int) -> tuple[str, str]:
    """No finer than the windows are. Whole days run up to and including the last one named."""
    days = every % DAY == 0
    form = "%Y-%m-%d" + ("" if days else " %H:%M" if every % 60 == 0 else " %H:%M:%S")
    start, end = (
        datetime.fromtimestamp(seconds, UTC).strftime(form)
        for seconds in (span.first * every, span.until * every - days)
    )
    return start if start == end else f"{start} to {end.removeprefix(start[:10] + ' ')}", start
