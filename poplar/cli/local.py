"""The commands that play the clients and both aggregators on one machine."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from poplar.cli import options
from poplar.cli.layout import Layout
from poplar.cli.output import Output
from poplar.cli.progress import progress_bar
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.cli.text import note, plural
from poplar.errors import InputError, PoplarError

if TYPE_CHECKING:
    from poplar.protocol.local import Job
    from poplar.protocol.result import Result

_NO_PRIVACY = (
    "This plays the clients and both aggregators on one machine, with the full protocol. It is for "
    "trying and sizing, and gives no privacy."
)
_FILE_HELP = (
    "FILE has one client's string on each line, or is a table or JSON Lines with --column. It may "
    f"be gzipped or zipped; - is standard input.\n\n{_NO_PRIVACY}"
)
_STAGES = {"shard": "Making reports", "aggregate": "Aggregating"}


def _prepare(file: str, layout: Layout, **arguments: Any) -> "Job":
    from poplar.cli.reader import open_values
    from poplar.protocol.encodings import BadValue
    from poplar.protocol.local import prepare

    with open_values(file, layout) as source:
        try:
            return prepare(source.first_reading(), **arguments)
        except BadValue as error:
            raise source.error(error.cause) from None


def _run(job: "Job", threads: int, memory: int | None) -> "Result":
    from poplar.protocol.local import run

    if (cutoff := job.query.cutoff(job.reports) or 0) > job.reports:
        raise InputError(
            f"no string can reach --threshold {cutoff} among {plural(job.reports, 'client')}"
        )
    for message in job.notes:
        note(message)
    with progress_bar() as update:
        return run(
            job,
            threads=threads,
            memory=memory,
            progress=lambda stage, fraction: update(_STAGES[stage], fraction),
        )


def check_against(held: Counter[str], result: "Result") -> str:
    """Say how the result agrees with a plain count, or raise an error if it does not."""
    assert result.threshold is not None
    error = result.guarantee["error"] if result.guarantee else 0
    counts = result.counts
    missed = sum(n >= result.threshold + error and s not in counts for s, n in held.items())
    wrong = sum(n < result.threshold or abs(n - held[s]) > error for s, n in counts.items())
    if missed or wrong:
        raise PoplarError(
            f"the result differs from a plain count: {plural(missed, 'heavy string')} missed, "
            f"{plural(wrong, 'count')} wrong"
        )
    if result.guarantee:
        return f"checked: the result is within ±{error:,} of a plain count"
    return "checked: the result equals a plain count"


@click.command(short_help="Run the paper's workload on this machine.", epilog=_NO_PRIVACY)
@options.clients_option(most=10**8, default=20_000)
@options.bits_option(default=256)
@options.threshold_option(default="0.1%")
@options.demo_options
@options.output_options
@options.threads_option
@options.memory_option
def demo(
    clients: int,
    bits: int,
    threshold: str,
    settings: QuerySettings,
    output: Output,
    threads: int,
    memory: int | None,
) -> None:
    """Find the heavy hitters of the paper's workload, and check them against a plain count.

    Clients draw from 10,000 random strings, by Zipf's law with exponent 1.03.
    """
    from poplar.cli.workload import zipf_workload
    from poplar.protocol.local import prepare

    arguments = {**settings.arguments(), "encoding": "hex", "raw_bits": bits}
    held = zipf_workload(clients, bits)
    # The strings are counted already, so that a job too big for the machine is refused at once.
    job = replace(prepare(held.keys(), threshold=threshold, **arguments), tally=held)
    result = _run(job, threads, memory)
    verdict = check_against(held, result)
    output.show(result, one_machine=True)
    note(verdict)


@click.command(short_help="Find a file's popular strings on this machine.", epilog=_FILE_HELP)
@options.file_argument
@options.threshold_option(required=True)
@options.input_options
@options.query_options
@options.output_options
@options.threads_option
@options.memory_option
def heavy_hitters(
    file: str,
    threshold: str,
    layout: Layout,
    settings: QuerySettings,
    output: Output,
    threads: int,
    memory: int | None,
) -> None:
    """Find the strings in FILE that at least T clients hold."""
    job = _prepare(file, layout, threshold=threshold, **settings.arguments())
    output.show(_run(job, threads, memory), one_machine=True)


@click.command(short_help="Count chosen strings in a file on this machine.", epilog=_FILE_HELP)
@options.file_argument
@options.candidates_options(required=True)
@options.input_options
@options.histogram_options
@options.output_options
@options.threads_option
@options.memory_option
def histogram(
    file: str,
    candidates: CandidateFile,
    layout: Layout,
    settings: QuerySettings,
    output: Output,
    threads: int,
    memory: int | None,
) -> None:
    """Count how many clients in FILE hold each of the candidates."""
    if file == candidates.path == "-":
        raise InputError("FILE and --candidates cannot both be standard input")
    arguments = settings.arguments()
    job = _prepare(file, layout, candidates=candidates.read(settings, layout), **arguments)
    output.show(_run(job, threads, memory), one_machine=True)


COMMANDS = (demo, heavy_hitters, histogram)
