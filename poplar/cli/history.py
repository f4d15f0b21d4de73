"""`poplar history`: shows a task's results over time."""

from pathlib import Path

import click

from poplar.cli import options
from poplar.cli.input.dictionary import DictionaryFile
from poplar.cli.input.flags import dictionary_options
from poplar.cli.output.flags import history_options
from poplar.cli.output.forms import Output
from poplar.cli.progress import progress_bar
from poplar.cli.text import note_once


@click.command()
@click.argument("config", type=options.PATH)
@click.option("--last", type=options.whole(1), metavar="N", help="Only the last N results.")
@dictionary_options()
@history_options
@options.timeout_option(60)
def history(
    config: Path, last: int | None, dictionary: DictionaryFile, output: Output, timeout: int
) -> None:
    """Show the results over time, and what is new, rising and gone.

    CONFIG is a task's collector.toml. This reads the results that the leader keeps, and closes
    no batch.
    """
    from poplar.cli.output.history import forms
    from poplar.client.fetcher import Fetcher
    from poplar.task.files import load_collector

    tell = note_once()
    fetcher = Fetcher(load_collector(config), timeout, lambda why: tell(f"waiting: {why}"))
    labelled = dictionary.read(fetcher.task.query.long_strings, fetcher.task.query.encoding)
    with progress_bar() as update:
        found = fetcher.history(
            last or forms.needed(output), lambda done: update("Fetching results", done)
        )
    forms.show(output, found._replace(results=[*map(labelled, found.results)]), fetcher.task)
