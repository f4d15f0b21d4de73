"""`poplar status`: shows the waiting reports and the latest batches."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar.cli import cures, options
from poplar.cli.text import plural

if TYPE_CHECKING:
    from poplar.client.fetcher import BatchStatus, Status

_ACCOUNT = ("acknowledged", "counted", "rejected", "dropped", "waiting", "spent")
_LISTED = 10


@click.command()
@click.argument("config", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")
@options.timeout_option(0)
def status(config: Path, as_json: bool, timeout: int) -> None:
    """Show the waiting reports and the latest batches.

    CONFIG is a task's collector.toml.
    """
    from poplar.client.fetcher import Fetcher
    from poplar.task.files import load_collector

    found = Fetcher(load_collector(config), timeout).status()
    if as_json:
        click.echo(json.dumps(asdict(found)))
    else:
        click.echo("\n".join(_lines(found, config)))


def _lines(found: "Status", config: Path) -> Iterator[str]:
    waiting = plural(found.pending - found.pending_dropped, "report")
    yield f"{waiting} waiting; a batch needs {found.needed or found.min_batch:,}"
    if found.retired:
        yield "The task is retired, and takes no more reports"
    if found.next_closing and found.more_to_come:
        yield f"The leader collects by itself. The next window closes at {found.next_closing}"
    yield from (f"Warning: {warning}" for warning in found.warnings)
    if found.pending_dropped:
        yield f"Dropped, as the helper could not open them: {found.pending_dropped:,}"
    if found.cure and not any(batch.stalled for batch in found.batches):
        yield f"They put the threshold out of reach: {cures.accept(config)}"
    if found.unforwarded:
        yield f"Not yet at the helper: {found.unforwarded:,}"
    # A batch's own line has what holds it up.
    if found.helper_error not in (None, *(b.error for b in found.batches if not b.ended)):
        yield f"Helper: {found.helper_error}"
    if len(found.batches) > _LISTED:
        yield f"Earlier batches are left out: {cures.history(config)}"
    for batch in found.batches[-_LISTED:]:
        yield _batch_line(batch)
        if batch.stalled:
            yield f"  Held up: {cures.advice(batch, config)}"
    if found.account:
        total, *fates = (f"{found.account.get(name, 0):,} {name}" for name in _ACCOUNT)
        yield f"In all: {total} = {' + '.join(fates)}"


def _batch_line(batch: "BatchStatus") -> str:
    line = f"Batch {batch.id}: {batch.state}, {plural(batch.reports, 'report')}"
    if batch.dropped:
        line += f", {batch.dropped:,} dropped"
    if batch.state == "running":
        line += f", level {batch.level}, {batch.progress:.0%}"
    if batch.window:
        line += f", {batch.window['start']} to {batch.window['end']}"
    elif batch.closed:
        line += f", {batch.closed}"
    if batch.state == "done" and batch.expired:
        line += ", result expired"
    elif batch.state == "done" and batch.acknowledged is False and not batch.window:
        line += ", not yet collected"
    return f"{line} ({batch.error})" if batch.error else line
