"""`poplar demo`: runs the paper's workload on this machine."""

from collections import Counter
from typing import TYPE_CHECKING

import click

from poplar.cli import one_machine, options
from poplar.cli.output.flags import output_options
from poplar.cli.output.forms import Output
from poplar.cli.query_flags import bits_option, clients_option, demo_options, threshold_option
from poplar.cli.settings import QuerySettings
from poplar.cli.text import note, plural
from poplar.errors import PoplarError

if TYPE_CHECKING:
    from poplar.queries.result import Result


def check_against(held: Counter[str], result: "Result") -> str:
    """Say how the result agrees with a plain count, or raise an error if it does not."""
    assert result.threshold is not None
    noise, counts = result.guarantee or {}, result.counts
    error, sure = noise.get("error", 0), noise["band"][1] if noise else result.threshold
    missed = sum(n >= sure and s not in counts for s, n in held.items())
    wrong = sum(
        hit.count < result.threshold
        or abs(hit.count - held[hit.value]) > (error if hit.error is None else hit.error)
        for hit in result.hits
    )
    if missed or wrong:
        raise PoplarError(
            f"the result differs from a plain count: {plural(missed, 'heavy string')} missed, "
            f"{plural(wrong, 'count')} wrong"
        )
    if result.guarantee:
        return f"checked: the result is within ±{error:,} of a plain count"
    return "checked: the result equals a plain count"


@click.command(
    short_help="Run the paper's workload on this machine.", epilog=one_machine.NO_PRIVACY
)
@clients_option(most=10**8, default=20_000)
@bits_option(default=256)
@threshold_option(default="0.1%")
@demo_options
@output_options
@options.threads_option
@options.memory_option
def demo(
    clients: int,
    bits: int,
    threshold: str,
    settings: QuerySettings,
    output: Output,
    threads: int,
    memory: int | None,
) -> None:
    """Find the heavy hitters of the paper's workload, and check them against a plain count.

    Clients draw from 10,000 random strings, by Zipf's law with exponent 1.03.
    """
    from poplar.local.job import prepare
    from poplar.local.tally import Counted
    from poplar.local.workload import zipf_workload

    output.check("hex")
    arguments = {**settings.arguments(), "encoding": "hex", "raw_bits": bits}
    held = zipf_workload(clients, bits)
    # The strings are counted already, so that a job too big for the machine is refused at once.
    job = prepare(Counted(held.items()), threshold=threshold, **arguments)
    result = one_machine.run(job, threads, memory)
    verdict = check_against(held, result)
    output.show(result, one_machine=True)
    note(verdict)
