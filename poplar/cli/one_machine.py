"""What the commands that play every part on one machine have in common."""

from typing import TYPE_CHECKING, Any

from poplar.cli.input.layout import Layout
from poplar.cli.progress import progress_bar
from poplar.cli.text import note, plural
from poplar.errors import InputError

if TYPE_CHECKING:
    from poplar.local.run import Job
    from poplar.queries.result import Result

NO_PRIVACY = (
    "This plays the clients and both aggregators on one machine, with the full protocol. It is for "
    "trying and sizing, and gives no privacy."
)
FILE_HELP = (
    "FILE has one client's string on each line, or is a table, a log, JSON, Parquet or Arrow with "
    f"--column. It may be gzipped or zipped; - is standard input.\n\n{NO_PRIVACY}"
)
_STAGES = {"shard": "Making reports", "aggregate": "Aggregating"}


def prepare(file: str, layout: Layout, **arguments: Any) -> "Job":
    from poplar.cli.input.clients import open_clients
    from poplar.local import job
    from poplar.local.tally import Counted
    from poplar.queries import fields
    from poplar.queries.encodings import BadValue

    if arguments["max_weight"] and arguments["weight"] is None:
        raise InputError("--max-weight needs --weight, the column that holds each client's weight")
    names = [field.name for field in fields.parse(arguments["by"] or ())]
    with open_clients(file, layout, arguments["encoding"], names, arguments["weight"]) as source:
        try:
            return job.prepare(Counted(source.rows()), **arguments)
        except BadValue as error:
            raise source.error(error.cause) from None


def run(job: "Job", threads: int, memory: int | None) -> "Result":
    from poplar.local import run as local

    if (cutoff := job.query.cutoff(job.reports) or 0) > job.reports:
        cutoff *= job.query.max_weight or 1
        raise InputError(
            f"no string can reach --threshold {cutoff} among {plural(job.reports, 'client')}"
        )
    for message in job.notes:
        note(message)
    with progress_bar() as update:
        return local.run(
            job,
            threads=threads,
            memory=memory,
            progress=lambda stage, fraction: update(_STAGES[stage], fraction),
        )
