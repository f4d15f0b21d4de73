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
    from poplar.cli.input.reader import open_values
    from poplar.local import job
    from poplar.queries.encodings import BadValue

    with open_values(file, layout) as source:
        try:
            return job.prepare(job.Counted(source.rows()), **arguments)
        except BadValue as error:
            raise source.error(error.cause) from None


def run(job: "Job", threads: int, memory: int | None) -> "Result":
    from poplar.local import run as local

    if (cutoff := job.query.cutoff(job.reports) or 0) > job.reports:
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
