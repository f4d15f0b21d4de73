"""`poplar status`: shows the waiting reports and the latest batches."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar.cli import options
from poplar.cli.text import plural

if TYPE_CHECKING:
    pass


@click.command()
@click.argument("config", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")
@options.timeout_option(0)
def status(config: Path, as_json: bool, timeout: int) -> None:
    """Show the waiting reports and the latest batches.

    CONFIG is a task's collector.toml.
    """
    from poplar.client.collector import Collector
    from poplar.task.files import load_collector

    found = Collector(load_collector(config), timeout).status()
    if as_json:
        click.echo(json.dumps(asdict(found)))
        return
    click.echo(f"{plural(found.pending, 'report')} waiting; a batch needs {found.min_batch:,}")
    if found.unforwarded:
        click.echo(f"Not yet at the helper: {found.unforwarded:,}")
    if found.helper_error:
        click.echo(f"Helper: {found.helper_error}")
    for batch in found.batches:
        line = f"Batch {batch.id}: {batch.state}, {plural(batch.reports, 'report')}"
        if batch.state == "running":
            line += f", level {batch.level}, {batch.progress:.0%}"
        click.echo(f"{line} ({batch.error})" if batch.error else line)
