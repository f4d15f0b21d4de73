"""`poplar abort`: gives up the batch that is unfinished."""

from pathlib import Path

import click

from poplar.cli import options
from poplar.cli.text import plural


@click.command()
@click.argument("config", type=options.PATH)
@options.timeout_option(60)
def abort(config: Path, timeout: int) -> None:
    """Give up the unfinished batch.

    CONFIG is a task's collector.toml. A batch that is running ends without a result, and its
    reports are spent. One that is still closing spends none, unless the task has windows. The
    helper need not be there.
    """
    from poplar.client.fetcher import Fetcher
    from poplar.task.files import load_collector

    batch = Fetcher(load_collector(config), timeout).abort()
    if batch is None:
        click.echo("Nothing to abort: no batch is closing or running")
    elif batch.state == "done":
        click.echo(f"Nothing to abort: batch {batch.id} has just finished, and collect prints it")
    elif batch.state == "aborted":
        click.echo(f"Aborted batch {batch.id}: {plural(batch.reports, 'report')} spent")
        if window := batch.window:
            click.echo(f"The time from {window['start']} to {window['end']} will have no result")
    else:
        click.echo(f"Gave up batch {batch.id} before it closed: its reports are waiting again")
