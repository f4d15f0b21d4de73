"""`poplar label`: names the hashes in a saved result."""

from pathlib import Path

import click

from poplar.cli import options
from poplar.cli.input.dictionary import DictionaryFile
from poplar.cli.input.flags import dictionary_options
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.errors import DecodeError, InputError


@click.command(short_help="Name the hashes in a saved result.")
@click.argument("saved", metavar="RESULT", type=options.EXISTING)
@dictionary_options(required=True)
@output_options
def label(saved: Path, dictionary: DictionaryFile, output: Output) -> None:
    """Name the hashes in a saved result, and print it again.

    RESULT is what heavy-hitters or collect printed with --json, for --long-strings hash. Rows that
    have a name already keep it.
    """
    import json

    from poplar.queries.result import Result

    try:
        document = json.loads(saved.read_bytes())
        result = Result.from_dict(document)
    except DecodeError as error:
        if isinstance(document, dict) and "batches" in document:
            raise InputError(f"{saved} is a history: give --dictionary to poplar history") from None
        raise InputError(f"{saved}: {error}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{saved} is not JSON: save a result with --json") from None
    labelled = dictionary.read(result.long_strings, result.encoding)
    output.show(labelled(result), one_machine=result.task is None)
