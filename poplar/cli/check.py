"""`poplar check`: tests both servers of a task."""

from pathlib import Path

import click

from poplar._extras import require
from poplar.cli import options
from poplar.cli.text import plural, visible
from poplar.errors import PoplarError


@click.command()
@click.argument("file", type=options.PATH)
@click.option("--token-file", type=options.EXISTING, help="An upload token to test.")
@options.timeout_option(0)
def check(file: Path, token_file: Path | None, timeout: int) -> None:
    """Test a task's servers: addresses, TLS, clocks and tokens.

    FILE is any of a task's four files. The test changes nothing, and sends no report.
    """
    require("net", "poplar check")
    from poplar.client.checks import check
    from poplar.task.files import load_any, load_token

    party, token = load_any(file), None if token_file is None else load_token(token_file)
    failures = 0
    for subject, text, remedy in check(party, token, timeout):
        click.echo(f"{'FAILED' if remedy else 'ok':8}{subject:17}{visible(text)}")
        if remedy:
            click.echo(f"{'':8}{'to mend it':17}{remedy}")
            failures += 1
    if failures:
        raise PoplarError(f"{plural(failures, 'check')} failed")
