"""`poplar task`: sets up a task for two servers."""

import re
from fractions import Fraction
from pathlib import Path

import click

from poplar.cli import options
from poplar.cli.input.flags import candidates_options
from poplar.cli.query_flags import query_options, threshold_option
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.cli.text import note


def _share(text: str) -> Fraction:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?|\.[0-9]{1,9}) ?(%?)", text.strip())
    if not match or (share := Fraction(match[1]) / (100 if match[2] else 1)) > 1:
        raise ValueError(f"'{text}' is not a percentage (10%) or a fraction (0.1) of at most 100%")
    return share


@click.group()
def task() -> None:
    """Set up a task for two servers."""


@task.command()
@click.argument("directory", metavar="DIR", type=options.FOLDER)
@click.option("--leader", required=True, metavar="URL", help="Where everyone reaches the leader.")
@click.option("--helper", required=True, metavar="URL", help="Where everyone reaches the helper.")
@threshold_option(required=False)
@candidates_options(required=False)
@click.option(
    "--min-batch",
    type=int,
    metavar="N",
    default=100,
    show_default=True,
    help="The fewest reports that the aggregators will count together.",
)
@click.option(
    "--max-rejected",
    type=_share,
    metavar="SHARE",
    help="Abort a batch when more of its reports than this fail verification.  "
    "[default: 10%; with noise, no limit]",
)
@query_options
@click.option(
    "--ca",
    type=options.EXISTING,
    help="Trust these PEM certificates, and not the system's, for both servers.",
)
@click.option("--upload-token", is_flag=True, help="Take reports only with DIR/upload-token.")
@click.option(
    "--allow-http",
    is_flag=True,
    help="Allow http:// URLs beyond loopback, where a proxy or a tunnel encrypts every link.",
)
def create(
    directory: Path,
    leader: str,
    helper: str,
    threshold: str | None,
    candidates: CandidateFile,
    min_batch: int,
    max_rejected: Fraction | None,
    settings: QuerySettings,
    ca: Path | None,
    upload_token: bool,
    allow_http: bool,
) -> None:
    """Write a new task's files into DIR.

    Give --threshold for heavy hitters, or --candidates for a histogram. task.toml is public.
    leader.toml, helper.toml and collector.toml are secret, each for its own party.
    """
    if (threshold is None) == (candidates.path is None):
        raise click.UsageError("give either --threshold or --candidates")
    from poplar.cli import task_review
    from poplar.task.files import create, load_certificates
    from poplar.task.task import MAX_REJECTED, Task

    strings = None if candidates.path is None else candidates.read(settings)
    query = settings.query(threshold=threshold, candidates=strings)
    if max_rejected is None:
        # Noise alone gives the guarantee, and a limit would let a stranger's junk abort batches.
        max_rejected = MAX_REJECTED if query.privacy is None else Fraction(1)
    draft = Task(leader, helper, query, bytes(32), min_batch, max_rejected, allow_http=allow_http)
    smallest = task_review.check(draft)
    made = create(
        directory,
        leader=leader,
        helper=helper,
        query=query,
        min_batch=min_batch,
        max_rejected=max_rejected,
        ca=None if ca is None else load_certificates(ca),
        allow_http=allow_http,
        upload_token=upload_token,
    )
    readers = {
        "task.toml": "public, for clients",
        **{f"{role}.toml": f"secret, for the {role}" for role in ("leader", "helper", "collector")},
        **({"upload-token": "secret, for clients"} if upload_token else {}),
    }
    click.echo(f"Created task {made.name} in {click.format_filename(directory)}")
    for name, reader in readers.items():
        click.echo(f"  {name:16}{reader}")
    for fact in task_review.facts(made, smallest):
        click.echo(fact)
    for warning in task_review.warnings(made, smallest):
        note(f"warning: {warning}")
