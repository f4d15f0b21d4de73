"""`poplar heavy-hitters`: finds a file's popular strings on this machine."""

import click

from poplar.cli import one_machine, options
from poplar.cli.input.dictionary import DictionaryFile
from poplar.cli.input.flags import dictionary_options, file_argument, input_options
from poplar.cli.input.layout import Layout
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.cli.query_flags import query_options, threshold_option
from poplar.cli.settings import QuerySettings


@click.command(
    short_help="Find a file's popular strings on this machine.", epilog=one_machine.FILE_HELP
)
@file_argument
@threshold_option(required=True)
@input_options
@query_options
@dictionary_options()
@output_options
@options.threads_option
@options.memory_option
def heavy_hitters(
    file: str,
    threshold: str,
    layout: Layout,
    settings: QuerySettings,
    dictionary: DictionaryFile,
    output: Output,
    threads: int,
    memory: int | None,
) -> None:
    """Find the strings in FILE that at least T clients hold."""
    if file == dictionary.path == "-":
        raise click.UsageError("FILE and --dictionary cannot both be standard input")
    output.check(settings.encoding)
    labelled = dictionary.read(settings.long_strings, settings.encoding, beside=layout)
    job = one_machine.prepare(file, layout, threshold=threshold, **settings.arguments())
    output.show(labelled(one_machine.run(job, threads, memory)), one_machine=True)
