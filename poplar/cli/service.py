"""The commands of a deployment: task create, serve, submit, status and collect."""

import json
import logging
import os
import re
import signal
import sys
from dataclasses import asdict
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar._extras import require
from poplar.cli import options
from poplar.cli.layout import Layout
from poplar.cli.output import Output
from poplar.cli.progress import progress_bar
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.cli.text import note, plural
from poplar.errors import InputError, PoplarError

if TYPE_CHECKING:
    from poplar.service.collector import BatchStatus

_PATH = click.Path(dir_okay=False, readable=False, path_type=Path)
_EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
_FOLDER = click.Path(file_okay=False, path_type=Path)


def _share(text: str) -> Fraction:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?|\.[0-9]{1,9}) ?(%?)", text.strip())
    if not match or (share := Fraction(match[1]) / (100 if match[2] else 1)) > 1:
        raise ValueError(f"'{text}' is not a percentage (10%) or a fraction (0.1) of at most 100%")
    return share


def _address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([^\s\]]+)\]|([^\s:\[\]]+)):([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"'{text}' is not HOST:PORT, such as 0.0.0.0:8443 or [::]:8443")
    return match[1] or match[2], int(match[3])


def _timeout_option(default: int) -> options.Decorator:
    return click.option(
        "--timeout",
        type=options.whole(0, 10**9),
        metavar="SECONDS",
        default=default,
        help=f"How long to keep trying a server that is away or busy.  [default: {default}]",
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@click.group()
def task() -> None:
    """Set up a task for two servers."""


@task.command()
@click.argument("directory", metavar="DIR", type=_FOLDER)
@click.option("--leader", required=True, metavar="URL", help="Where everyone reaches the leader.")
@click.option("--helper", required=True, metavar="URL", help="Where everyone reaches the helper.")
@options.threshold_option(required=False)
@options.candidates_options(required=False)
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
    default="10%",
    show_default=True,
    help="Abort a batch when more of its reports than this fail verification.",
)
@options.query_options
@click.option(
    "--ca",
    type=_EXISTING,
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
    max_rejected: Fraction,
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
    from poplar.service.task import create

    strings = None if candidates.path is None else candidates.read(settings)
    query = settings.query(threshold=threshold, candidates=strings)
    try:
        query.check_batch(max(min_batch, query.cutoff(1) or 1))
    except InputError as error:
        # A fixed count gains nothing from more reports, so none of them could ever be collected.
        if query.threshold and not query.threshold.relative:
            raise
        note(f"a batch of the minimum size will be refused: {error}")
    made = create(
        directory,
        leader=leader,
        helper=helper,
        query=query,
        min_batch=min_batch,
        max_rejected=max_rejected,
        ca=None if ca is None else ca.read_text("ascii", "replace"),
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


@click.command()
@click.argument("config", type=_PATH)
@click.option(
    "--data",
    type=_FOLDER,
    required=True,
    metavar="PATH",
    help="The folder for this server's key, reports and journal.",
)
@click.option(
    "--listen",
    type=_address,
    metavar="HOST:PORT",
    help="[default: the host and port of this server's URL]",
)
@click.option("--tls-cert", type=_EXISTING, help="The certificate chain, in PEM.")
@click.option("--tls-key", type=_EXISTING, help="Its private key, in PEM.")
@click.option("--behind-proxy", is_flag=True, help="Serve plain HTTP to a proxy that does the TLS.")
@click.option(
    "--ray",
    metavar="ADDRESS",
    help="Compute on your own Ray cluster at HOST:PORT, or on a private one: 'local'.",
)
@click.option(
    "--ray-workers",
    type=options.whole(1, 4096),
    metavar="N",
    help="The most workers, each with --threads CPUs.  [default: as many as the cluster holds]",
)
@options.threads_option
@options.memory_option
def serve(
    config: Path,
    data: Path,
    listen: tuple[str, int] | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    behind_proxy: bool,
    ray: str | None,
    ray_workers: int | None,
    threads: int,
    memory: int | None,
) -> None:
    """Run one aggregator, until SIGTERM or Ctrl-C.

    CONFIG is a task's leader.toml or helper.toml.
    """
    if (tls_cert is None) != (tls_key is None):
        raise click.UsageError("--tls-cert and --tls-key go together")
    if ray is None and ray_workers is not None:
        raise click.UsageError("--ray-workers needs --ray")
    if ray is not None:
        require("cluster", "poplar serve --ray")
    require("net", "poplar serve")
    from poplar.service.server import serve
    from poplar.service.task import load_aggregator

    aggregator = load_aggregator(config)
    if aggregator.task.query.privacy is not None:
        require("dp", "serving a task with differential privacy")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("poplar").setLevel(logging.INFO)
    serve(
        aggregator,
        data,
        listen=listen,
        tls=(tls_cert, tls_key) if tls_cert and tls_key else None,
        behind_proxy=behind_proxy,
        threads=threads,
        memory=memory,
        ray=ray,
        ray_workers=ray_workers,
    )


@click.command()
@click.argument("config", metavar="TASK", type=_PATH)
@options.file_argument
@options.input_options
@click.option("--token-file", type=_EXISTING, help="The upload token, for a task that has one.")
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
@_timeout_option(60)
def submit(
    config: Path,
    file: str,
    layout: Layout,
    token_file: Path | None,
    processes: int | None,
    resume: str | None,
    timeout: int,
) -> None:
    """Send one report for each string in FILE.

    TASK is a task.toml. Nothing is sent unless every string fits the task.
    """
    require("net", "poplar submit")
    from poplar.cli.reader import open_values
    from poplar.service.bulk import Run, upload
    from poplar.service.dap import Problem
    from poplar.service.sender import Sender
    from poplar.service.task import load_task

    token = None if token_file is None else token_file.read_text("utf-8-sig", "replace").strip()
    sender = Sender(load_task(config), token, timeout)
    with open_values(file, layout) as source:
        count = source.check(sender.task.query.validate).count
        run = Run(count) if resume is None else Run.decode(resume, count)
        sender.keys()
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with progress_bar() as update:
                workers = processes or min(_cores(), 8)
                upload(sender, source, run, workers, lambda: update("Sending", run.stored / count))
        except BaseException as error:
            if isinstance(error, Problem) and error.status in (401, 403) and not run.stored:
                raise PoplarError(f"{error}; give the task's token with --token-file") from None
            note(
                f"at least {run.stored:,} of {plural(count, 'report')} arrived; to send the rest "
                f"with none counted twice, run the same command with --resume {run.encode()}"
            )
            raise
        finally:
            signal.signal(signal.SIGTERM, previous)
    click.echo(f"Submitted {plural(count, 'report')}")


@click.command()
@click.argument("config", type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")
@_timeout_option(0)
def status(config: Path, as_json: bool, timeout: int) -> None:
    """Show the waiting reports and the latest batches.

    CONFIG is a task's collector.toml.
    """
    from poplar.service.collector import Collector
    from poplar.service.task import load_collector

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


@click.command()
@click.argument("config", type=_PATH)
@click.option(
    "--batch",
    "batch_id",
    type=options.whole(1),
    metavar="ID",
    help="Fetch this batch's result, and close no new batch.",
)
@options.output_options
@_timeout_option(600)
def collect(config: Path, batch_id: int | None, output: Output, timeout: int) -> None:
    """Count the waiting reports, and print the result.

    CONFIG is a task's collector.toml. This closes a batch of the reports not yet collected, or
    resumes an unfinished one. The servers carry on if this command is stopped.
    """
    from poplar.service.collector import Collector
    from poplar.service.task import load_collector

    obstacle = None

    def waiting(cause: object) -> None:
        nonlocal obstacle
        if cause and str(cause) != obstacle:
            note(f"waiting: {cause}")
        obstacle = str(cause)

    def show(batch: "BatchStatus") -> None:
        waiting(batch.error)
        verb = "Closing" if batch.state == "closing" else "Collecting"
        update(f"{verb} batch {batch.id}", batch.progress)

    collector = Collector(load_collector(config), timeout, waiting)
    with progress_bar() as update:
        batch_id, result = collector.collect(batch_id, show)
    output.show(result)
    sys.stdout.flush()
    try:
        collector.acknowledge(batch_id)
    except PoplarError as error:
        note(f"the next collect may print batch {batch_id} again: {error}")


COMMANDS: tuple[click.Command, ...] = (task, serve, submit, status, collect)
