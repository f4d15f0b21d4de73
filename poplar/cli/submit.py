"""`poplar submit`: sends a file's strings as reports."""

import os
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar._extras import require
from poplar.cli import options
from poplar.cli.input.flags import file_argument, input_options
from poplar.cli.input.layout import Layout
from poplar.cli.progress import progress_bar
from poplar.cli.text import note, plural
from poplar.errors import InputError, PoplarError

if TYPE_CHECKING:
    from poplar.queries.query import Query


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _token_hint(refusal: str, token_file: Path | None) -> str:
    if "this needs" not in refusal:  # Every leader's refusal of a token has these words.
        return "it comes from a proxy on the way, which must let uploads through"
    if token_file is None:
        return "give the task's token with --token-file"
    if "none was given" in refusal:
        return "it was sent, so a proxy on the way must have removed the Authorization header"
    return f"the token in {token_file} is wrong: give --token-file this task's file upload-token"


def _field_columns(query: "Query", given: tuple[str, ...]) -> list[str]:
    """A field may also be written as it was for `task create`."""
    from poplar.queries import fields

    names = [field.name for field in query.fields]
    if given and len(given) != len(names):
        wanted = f"one --by for each of {', '.join(names)}, or none" if names else "no --by"
        raise InputError(f"the task has {plural(len(names), 'field')}: give {wanted}")
    columns = [field.name for field in fields.parse(given)]
    return names if set(columns) <= set(names) else columns


def _weight_column(query: "Query", given: str | None) -> str | None:
    if query.max_weight is None and given is not None:
        raise InputError("the task has no weight: leave out --weight")
    if query.max_weight is not None and not (given or query.weight):
        raise InputError("the task sums a weight: give its column with --weight")
    return given or query.weight


@click.command()
@click.argument("config", metavar="TASK", type=options.PATH)
@file_argument
@input_options
@click.option(
    "--by",
    multiple=True,
    metavar="COLUMN",
    help="The column of each of the task's fields, in order.  [default: the field's name]",
)
@click.option(
    "--weight", metavar="COLUMN", help="The column of the task's weight.  [default: its name]"
)
@click.option(
    "--token-file", type=options.EXISTING, help="The upload token, for a task that has one."
)
@click.option(
    "--processes",
    type=options.whole(1, 256),
    metavar="N",
    help="Processes that make and send reports.  [default: one for each core, at most 8]",
)
@click.option(
    "--resume",
    metavar="CODE",
    help="Finish a broken run on the same FILE, with the code that it printed.",
)
@options.timeout_option(60)
def submit(
    config: Path,
    file: str,
    layout: Layout,
    by: tuple[str, ...],
    weight: str | None,
    token_file: Path | None,
    processes: int | None,
    resume: str | None,
    timeout: int,
) -> None:
    """Send one report for each string in FILE.

    TASK is a task.toml. Nothing is sent unless every string fits the task.
    """
    require("net", "poplar submit")
    from poplar.cli.input.clients import open_clients
    from poplar.client.bulk import Run, upload
    from poplar.client.sender import Sender
    from poplar.queries import weights
    from poplar.task.dap import Problem
    from poplar.task.files import load_task, load_token

    token = None if token_file is None else load_token(token_file)
    sender = Sender(load_task(config), token, timeout)
    query = sender.task.query
    columns = _field_columns(query, by), _weight_column(query, weight)
    with open_clients(file, layout, query.encoding, *columns) as source:
        chances: Counter[bool] = Counter()
        count = source.check(lambda row: chances.update([query.read_row(row)[1] > 1])).count
        if over := chances[True]:
            note(weights.clipped_note(over, query.max_weight))
        votes = (weights.toss(*query.read_row(row)) for row in source)
        run = Run(count) if resume is None else Run.decode(resume, count)
        sender.keys()
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with progress_bar() as update:
                workers = processes or min(_cores(), 8)
                upload(sender, votes, run, workers, lambda: update("Sending", run.stored / count))
        except BaseException as error:
            if isinstance(error, Problem) and error.status in (401, 403) and not run.stored:
                raise PoplarError(f"{error}; {_token_hint(str(error), token_file)}") from None
            note(
                f"at least {run.stored:,} of {plural(count, 'report')} arrived; to send the rest "
                f"with none counted twice, run the same command with --resume {run.encode()}"
            )
            raise
        finally:
            signal.signal(signal.SIGTERM, previous)
    click.echo(f"Submitted {plural(count, 'report')}")
