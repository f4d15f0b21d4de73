"""Sends a history where the user asked for it, in the forms that they chose."""

from poplar.cli.output import summary
from poplar.cli.output.forms import Output, print_csv, print_json, print_lines
from poplar.cli.output.history import spreadsheet, table, timeline, trends
from poplar.cli.text import note
from poplar.client.fetcher import History
from poplar.errors import PoplarError
from poplar.task.task import Task


def needed(output: Output) -> int | None:
    """How many of the last results these forms use, or None for all."""
    return None if output.json or output.csv or output.html else trends.LOOKBACK + 1


def show(output: Output, history: History, task: Task) -> None:
    """Print the history, even if the page cannot be written."""
    results, notes = history.results, _notes(history)
    periods = timeline.periods(history, task.windows)
    found = trends.follow(results, task.per_client)
    try:
        if output.html and not results:
            raise PoplarError(f"there is no result to draw, so {output.html} is not written")
        if output.html:
            from poplar.cli.output.history.page import write_page

            write_page(periods, found, notes, output.html)
    finally:
        if output.json:
            print_json({"batches": [result.to_dict() for result in results]})
        elif output.csv:
            print_csv(spreadsheet.lines(results))
            gaps = [f"{period.name}: {period.remark}" for period in periods if not period.result]
            for line in gaps + notes:
                note(line)
        else:
            print_lines([*(table.lines(periods, found) if results else ()), *notes])


def _notes(history: History) -> list[str]:
    status, notes = history.status, []
    if history.results:
        notes += summary.warnings(history.results[-1])
    elif (status.oldest_batch or 1) > 1 or any(batch.expired for batch in history.without):
        notes.append("No result is left: any that there were have expired.")
    else:
        notes.append("There is no result yet.")
    if status.retired:
        notes.append("The task is retired, and takes no more reports.")
    if not history.results and status.next_closing and status.more_to_come:
        notes.append(f"The next window closes at {status.next_closing}.")
    if status.helper_error and status.next_closing:
        notes.append(f"The leader is waiting: {status.helper_error}")
    return notes
