"""`poplar task`: sets up a task for two servers."""

import json
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from poplar.cli import options
from poplar.cli.input.flags import candidates_options
from poplar.cli.query_flags import query_options, threshold_option
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.cli.text import note

_GRACE = 3600


def _share(text: str) -> Fraction:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?|\.[0-9]{1,9}) ?(%?)", text.strip())
    if not match or (share := Fraction(match[1]) / (100 if match[2] else 1)) > 1:
        raise ValueError(f"'{text}' is not a percentage (10%) or a fraction (0.1) of at most 100%")
    return share


@click.group()
def task() -> None:
    """Set up a task for two servers, or read one."""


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
    "--every",
    type=options.duration,
    metavar="TIME",
    help="Collect by itself, in windows of this length, such as 1h or 1d.",
)
@click.option(
    "--grace",
    type=options.duration,
    metavar="TIME",
    help="How long after its end a window takes reports.  [default: 1h, or --every if less]",
)
@click.option(
    "--keep",
    type=options.duration,
    metavar="TIME",
    help="Erase each result after this long, such as 400d.  [default: never]",
)
@options.per_client_option(
    "The most reports that one person sends in a window. The noise is K times as large."
)
@click.option(
    "--ca",
    type=options.EXISTING,
    help="Trust these PEM certificates, and not the system's, for both servers.",
)
@click.option("--leader-ca", type=options.EXISTING, help="The same, for the leader alone.")
@click.option("--helper-ca", type=options.EXISTING, help="The same, for the helper alone.")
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
    every: int | None,
    grace: int | None,
    keep: int | None,
    per_client: int,
    ca: Path | None,
    leader_ca: Path | None,
    helper_ca: Path | None,
    upload_token: bool,
    allow_http: bool,
) -> None:
    """Write a new task's files into DIR.

    Give --threshold for heavy hitters, or --candidates for a histogram. task.toml is public.
    leader.toml, helper.toml and collector.toml are secret, each for its own party.
    """
    if (threshold is None) == (candidates.path is None):
        raise click.UsageError("give either --threshold or --candidates")
    if every is None and grace is not None:
        raise click.UsageError("--grace needs --every")
    newer = {
        "--every": every,
        "--keep": keep,
        "--per-client": None if per_client == 1 else per_client,
        "--leader-ca": leader_ca,
        "--helper-ca": helper_ca,
    }
    for flag, value in newer.items():
        if settings.compatible and value is not None:
            raise click.UsageError(f"release 0.1 lacks {flag}: leave it out, or --compatible")
    from poplar.cli import task_review
    from poplar.task.files import create, load_certificates
    from poplar.task.task import MAX_REJECTED, TIME_PRECISION, Task
    from poplar.task.windows import Windows

    windows = None
    if every is not None:
        windows = Windows(every, min(every, _GRACE) if grace is None else grace)
    settings = replace(settings, per_client=per_client)  # The choice of a stride depends on it.
    strings = None if candidates.path is None else candidates.read(settings)
    query = settings.query(threshold=threshold, candidates=strings)
    if max_rejected is None:
        # Noise alone gives the guarantee, and a limit would let a stranger's junk abort batches.
        max_rejected = MAX_REJECTED if query.privacy is None else Fraction(1)
    authorities = {"ca": ca, "leader_ca": leader_ca, "helper_ca": helper_ca}
    terms: dict[str, Any] = {
        "leader": leader,
        "helper": helper,
        "query": query,
        "min_batch": min_batch,
        "max_rejected": max_rejected,
        "allow_http": allow_http,
        "windows": windows,
        "keep": keep,
        "per_client": per_client,
        **{name: load_certificates(path) for name, path in authorities.items() if path},
    }
    draft = Task(commitment=bytes(32), time_precision=every or TIME_PRECISION, **terms)
    smallest = task_review.check(draft)
    made = create(directory, upload_token=upload_token, **terms)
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
    if not settings.compatible:
        click.echo("Release 0.1 cannot read this task. If anyone still runs it, see --compatible.")
    for warning in task_review.warnings(made, smallest):
        note(f"warning: {warning}")


@task.command()
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print what a DAP client needs, as JSON.")
def show(file: Path, as_json: bool) -> None:
    """Say what a task collects, what each side learns, and its guarantee.

    FILE is any of a task's four files. No secret is printed.
    """
    from poplar.cli import task_show
    from poplar.task.files import load_any
    from poplar.task.task import AggregatorConfig, Task

    party = load_any(file)
    shown = party if isinstance(party, Task) else party.task
    if as_json:
        click.echo(json.dumps(task_show.document(shown), indent=2))
    else:
        retired = isinstance(party, AggregatorConfig) and party.retired
        click.echo("\n".join(task_show.lines(shown, retired)))
