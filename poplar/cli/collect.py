"""`poplar collect`: counts the waiting reports and prints the result."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar.cli import cures, options
from poplar.cli.input.dictionary import DictionaryFile
from poplar.cli.input.flags import dictionary_options
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.cli.progress import progress_bar
from poplar.cli.text import note, note_once, plural
from poplar.errors import AbortError, PoplarError

if TYPE_CHECKING:
    from poplar.client.fetcher import BatchStatus, Status


@click.command()
@click.argument("config", type=options.PATH)
@click.option(
    "--batch",
    "batch_id",
    type=options.whole(1),
    metavar="ID",
    help="Fetch this batch's result, and close no new batch.",
)
@click.option(
    "--accept-dropped",
    is_flag=True,
    help="Count a batch even if the helper dropped more of its reports than --max-rejected allows.",
)
@dictionary_options()
@output_options
@options.timeout_option(600)
def collect(
    config: Path,
    batch_id: int | None,
    accept_dropped: bool,
    dictionary: DictionaryFile,
    output: Output,
    timeout: int,
) -> None:
    """Count the waiting reports, and print the result.

    CONFIG is a task's collector.toml. This closes a batch of the reports not yet collected, or
    resumes an unfinished one. The servers carry on if this command is stopped. In a task with
    windows it closes nothing, and prints the newest batch.
    """
    from poplar.client.fetcher import Fetcher, HeldUpError
    from poplar.task.files import load_collector

    if accept_dropped and batch_id:
        raise click.UsageError("--batch only fetches a result, so leave it out to accept drops")
    tell = note_once()

    def show(batch: "BatchStatus") -> None:
        for warning in batch.warnings:
            tell(f"warning: {warning}")
        if batch.error:
            tell(f"waiting: {batch.error}")
        verb = "Closing" if batch.state == "closing" else "Collecting"
        update(f"{verb} batch {batch.id}", batch.progress)

    collector = Fetcher(load_collector(config), timeout, lambda why: tell(f"waiting: {why}"))
    output.check(collector.task.query.encoding)
    labelled = dictionary.read(collector.task.query.long_strings, collector.task.query.encoding)
    before, windows = collector.status(), collector.task.windows
    if before.retired:
        note("the task is retired, and takes no more reports")
    if windows and before.helper_error and all(batch.ended for batch in before.batches):
        note(f"warning: no window closes until this is mended: {before.helper_error}")
    try:
        with progress_bar() as update:
            found, result = collector.collect(batch_id, show, accept_dropped=accept_dropped)
    except HeldUpError as error:
        raise PoplarError(f"{error}; {cures.advice(error.batch, config)}") from None
    except AbortError as error:
        raise AbortError(f"{error}; {cures.history(config)}" if windows else str(error)) from None
    if batch_id is None and windows:
        _tell_what_follows(found, before)
    elif batch_id is None and any(batch.id == found for batch in before.batches):
        since = before.pending - before.pending_dropped
        lacking = f", without the {plural(since, 'report')} since" if since else ""
        note(f"batch {found} is an earlier one, begun before this command{lacking}")
    output.show(labelled(result))
    sys.stdout.flush()
    try:
        collector.acknowledge(found)
    except PoplarError as error:
        note(f"the next collect may print batch {found} again: {error}")


def _tell_what_follows(batch_id: int, status: "Status") -> None:
    following = f"; the next window closes at {status.next_closing}" if status.more_to_come else ""
    note(f"batch {batch_id} is the newest{following}")
