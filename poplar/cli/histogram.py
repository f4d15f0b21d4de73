"""`poplar histogram`: counts chosen strings in a file on this machine."""

import click

from poplar.cli import one_machine, options
from poplar.cli.input.flags import candidates_options, file_argument, input_options
from poplar.cli.input.layout import Layout
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.cli.query_flags import histogram_options
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.errors import InputError


@click.command(
    short_help="Count chosen strings in a file on this machine.", epilog=one_machine.FILE_HELP
)
@file_argument
@candidates_options(required=True)
@input_options
@histogram_options
@output_options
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
    output.check(settings.encoding)
    arguments = settings.arguments()
    job = one_machine.prepare(
        file, layout, candidates=candidates.read(settings, layout), **arguments
    )
    output.show(one_machine.run(job, threads, memory), one_machine=True)
