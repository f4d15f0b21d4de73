"""`poplar plan`: how rare a string a collection will find, and what it will cost."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from poplar.cli import options
from poplar.cli.input.flags import candidates_options
from poplar.cli.output.forms import print_json, print_lines
from poplar.cli.output.plan import lines
from poplar.cli.query_flags import bits_option, clients_option, query_options, threshold_option
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.errors import InputError

if TYPE_CHECKING:
    from poplar.queries.query import Query
    from poplar.task.task import Task

# The guarantee in the paper's example (appendix E.3).
_PAPER_EPSILON, _PAPER_DELTA = 1.22, 2.0**-40
# The parameters that a task's file does not settle.
_BESIDE_A_FILE = ("file", "clients", "mean_bytes", "as_json", "candidates_")


@click.command(short_help="Work out how rare a string can be found, and at what cost.")
@click.argument("file", type=options.PATH, required=False)
@clients_option(most=10**12)
@threshold_option()
@candidates_options(required=False)
@bits_option()
@query_options
@click.option(
    "--mean-bytes",
    type=options.whole(1),
    metavar="N",
    help="The strings' average size. Shorter ones take less work.  [default: midway in the range]",
)
@click.option(
    "--every",
    type=options.duration,
    metavar="TIME",
    help="The length of a window, such as 1d. Adds the guarantee for a month and a year.",
)
@options.per_client_option("The reports that each client sends in a window.")
@click.option("--json", "as_json", is_flag=True, help="Print the plan as JSON.")
def plan(
    file: Path | None,
    clients: int,
    threshold: str | None,
    candidates: CandidateFile,
    bits: int | None,
    settings: QuerySettings,
    mean_bytes: int | None,
    every: int | None,
    per_client: int,
    as_json: bool,
) -> None:
    """Tell how many holders a string needs among N clients, and what a collection will cost.

    Give a task's FILE, or the flags that task create takes. The threshold is auto unless you give
    one, or --candidates for a histogram. Strings have 256 bits, unless --bits or --max-bytes says
    otherwise. Where auto or --noise needs a guarantee and none is given, it is that of the paper's
    example: epsilon 1.22 and delta 2^-40.
    """
    from poplar.local import plan as planning
    from poplar.task.windows import PERIODS, Windows

    if file is None:
        query = _of_flags(threshold, candidates, bits, replace(settings, per_client=per_client))
        windows = None if every is None else Windows(every, grace=0)
    else:
        task = _load(file)
        query, windows, per_client = (
            _with_set(task.query, candidates),
            task.windows,
            task.per_client,
        )
    times = {"window": windows.every, **PERIODS} if windows else {}
    periods = {name: windows.within(seconds) for name, seconds in times.items() if windows}
    figures = planning.plan(
        query, clients, per_client=per_client, mean_bytes=mean_bytes, periods=periods
    )
    if as_json:
        print_json(asdict(figures))
    else:
        print_lines(lines(figures))


def _of_flags(
    threshold: str | None, candidates: CandidateFile, bits: int | None, settings: QuerySettings
) -> "Query":
    if threshold is not None and candidates.path is not None:
        raise click.UsageError("give one of --threshold and --candidates")
    if bits and (settings.max_bytes or settings.long_strings or candidates.path):
        raise click.UsageError("with --max-bytes, --long-strings or --candidates, leave out --bits")
    if threshold is None and candidates.path is None:
        if settings.compatible or settings.noise == "laplace":
            raise click.UsageError("with --compatible or --noise laplace, give a --threshold")
        threshold = "auto"
    noisy = settings.noise or threshold == "auto"
    if noisy and settings.epsilon is None and settings.delta is None:
        settings = replace(settings, epsilon=_PAPER_EPSILON, delta=_PAPER_DELTA)
    return settings.query(
        threshold=threshold,
        candidates=candidates.read(settings) if candidates.path else None,
        raw_bits=bits,
    )


def _load(file: Path) -> "Task":
    from poplar.task.files import load_any
    from poplar.task.task import Task

    context = click.get_current_context()
    for param in context.command.params:
        name = param.name or ""
        given = context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT
        if given and not name.startswith(_BESIDE_A_FILE):
            raise click.UsageError(f"the task's file has the settings: leave out {param.opts[0]}")
    loaded = load_any(file)
    return loaded if isinstance(loaded, Task) else loaded.task


def _with_set(query: "Query", candidates: CandidateFile) -> "Query":
    """A histogram's cost depends on its candidates, which only the aggregators' files have."""
    lacking = query.threshold is None and query.candidates is None
    if candidates.path is None:
        if lacking:
            raise InputError("this file lacks the histogram's strings: add --candidates FILE")
        return query
    if not lacking:
        raise click.UsageError("the task's file has the settings: leave out --candidates")
    settings = QuerySettings(query.encoding, query.max_bytes)
    return replace(query, candidates=tuple(candidates.read(settings)))
