"""`poplar collect`: counts the waiting reports and prints the result."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar.cli import options
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.cli.progress import progress_bar
from poplar.cli.text import note
from poplar.errors import PoplarError

if TYPE_CHECKING:
    from poplar.client.collector import BatchStatus


@click.command()
@click.argument("config", type=options.PATH)
@click.option(
    "--batch",
    "batch_id",
    type=options.whole(1),
    metavar="ID",
    help="Fetch this batch's result, and close no new batch.",
)
@output_options
@options.timeout_option(600)
def collect(config: Path, batch_id: int | None, output: Output, timeout: int) -> None:
    """Count the waiting reports, and print the result.

    CONFIG is a task's collector.toml. This closes a batch of the reports not yet collected, or
    resumes an unfinished one. The servers carry on if this command is stopped.
    """
    from poplar.client.collector import Collector
    from poplar.task.files import load_collector

    obstacle = None

    def waiting(cause: object) -> None:
        nonlocal obstacle
        if cause and str(cause) != obstacle:
            note(f"waiting: {cause}")
        obstacle = str(cause)

    def show(batch: "BatchStatus") -> None:
        waiting(batch.error)
        verb = "Closing" if batch.state == "closing" else "Collecting"
        update(f"{verb} batch {batch.id}", batch.progress)

    collector = Collector(load_collector(config), timeout, waiting)
    with progress_bar() as update:
        batch_id, result = collector.collect(batch_id, show)
    output.show(result)
    sys.stdout.flush()
    try:
        collector.acknowledge(batch_id)
    except PoplarError as error:
        note(f"the next collect may print batch {batch_id} again: {error}")
