"""`poplar plan`: what a collection will cost, and how exact it will be."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from poplar.cli.input.flags import candidates_options
from poplar.cli.output.forms import print_json, print_lines
from poplar.cli.query_flags import bits_option, clients_option, query_options, threshold_option
from poplar.cli.settings import CandidateFile, QuerySettings
from poplar.cli.text import duration, plural, size

if TYPE_CHECKING:
    from poplar.local.plan import Cost, NoisePlan, Plan

# The guarantee in the paper's example (appendix E.3).
_PAPER_EPSILON, _PAPER_DELTA = 1.22, 2.0**-40


@click.command(short_help="Work out noise, traffic, memory and time before collecting.")
@clients_option(most=10**12)
@threshold_option()
@candidates_options(required=False)
@bits_option()
@query_options
@click.option("--json", "as_json", is_flag=True, help="Print the plan as JSON.")
def plan(
    clients: int,
    threshold: str | None,
    candidates: CandidateFile,
    bits: int | None,
    settings: QuerySettings,
    as_json: bool,
) -> None:
    """Tell what a collection from N clients will cost, and how exact it will be.

    Give --threshold for heavy hitters, or --candidates for a histogram. Strings have 256 bits,
    unless --bits or --max-bytes says otherwise. --noise by itself takes the guarantee of the
    paper's example: epsilon 1.22 and delta 2^-40.
    """
    from poplar.local import plan as planning

    if (threshold is None) == (candidates.path is None):
        raise click.UsageError("give one of --threshold and --candidates")
    if bits and (settings.max_bytes or settings.long_strings or candidates.path):
        raise click.UsageError("with --max-bytes, --long-strings or --candidates, leave out --bits")
    if settings.noise and settings.epsilon is None and settings.delta is None:
        settings = replace(settings, epsilon=_PAPER_EPSILON, delta=_PAPER_DELTA)
    query = settings.query(
        threshold=threshold,
        candidates=candidates.read(settings) if candidates.path else None,
        raw_bits=bits,
    )
    figures = planning.plan(query, clients)
    if as_json:
        print_json(asdict(figures))
    else:
        print_lines(_describe(figures))


def _row(label: str, text: str) -> str:
    return f"  {label:<16}{text}"


def _chance(probability: float) -> str:
    power = math.log2(probability)
    return f"2^{power:.0f}" if power.is_integer() else f"{probability:g}"


def _describe(figures: "Plan") -> Iterator[str]:
    cost = figures.cost
    kind = f"threshold {figures.threshold:,}" if figures.threshold else "subset histogram"
    yield f"{plural(figures.clients, 'client')}, {plural(figures.bits, 'bit')}, {kind}"
    yield ""
    if cost.noise:
        yield from _accuracy(cost.noise)
    else:
        yield "Counts are exact. For differential privacy, add --epsilon and --delta."
    yield ""
    yield "Network"
    yield _row("report", f"{size(figures.report_size)} from each client, before encryption")
    yield _row("forwarding", f"{size(figures.forwarded)} from leader to helper, as reports arrive")
    yield _row("collecting", f"{size(cost.traffic)} in {plural(cost.round_trips, 'round trip')}")
    yield ""
    yield "Each aggregator"
    yield _row("memory", _range(size(cost.memory), size(cost.most_memory)))
    yield _row("disk", f"{size(figures.stored)} stored, and {size(figures.disk)} while collecting")
    yield _row("time", _range(duration(cost.seconds), duration(cost.most_seconds)))
    yield ""
    yield "Times are estimates for one core of this machine, without the network."
    if figures.threshold:
        yield "Typical figures take strings to be as skewed as in 'poplar demo'."
    if len(figures.strides) > 1:
        yield ""
        yield from _strides(figures.strides)


def _range(typical: str, most: str) -> str:
    return typical if typical == most else f"typically {typical}, at most {most}"


def _accuracy(noise: "NoisePlan") -> Iterator[str]:
    yield "Differential privacy"
    yield _row("guarantee", f"epsilon {noise.epsilon:g}, delta {_chance(noise.delta)}")
    each = f", each with epsilon {noise.query_epsilon:g}" if noise.query_epsilon else ""
    yield _row("queries", f"{noise.queries:,}{each}")
    yield _row("noise", f"{noise.kind}, standard deviation {noise.deviation:,.1f} per aggregator")
    yield _row("error", f"within {noise.error:,}, but for a chance of {_chance(noise.failure)}")
    if noise.band:
        low, high = noise.band
        yield _row("uncertain band", f"{low:,} to {high:,}: found above it, and not below it")
    if noise.fewest_clients:
        yield _row("fewest clients", f"{noise.fewest_clients:,} for the batch to be accepted")
    if noise.accurate_clients:
        accuracy = f"an error under {noise.accuracy:.0%} of the threshold"
        yield _row("", f"{noise.accurate_clients:,} for {accuracy}")
    if noise.refusal:
        yield ""
        yield f"This batch would be refused: {noise.refusal}."


def _strides(costs: tuple["Cost", ...]) -> Iterator[str]:
    rows = [["--stride", "round trips", "traffic", "time", "counts revealed"]]
    if costs[0].noise:
        rows[0].append("error")
    for cost in costs:
        row = [f"{cost.stride}", f"{cost.round_trips:,}", size(cost.traffic)]
        row += [duration(cost.seconds), f"{cost.prefixes:,}"]
        rows.append([*row, f"{cost.noise.error:,}"] if cost.noise else row)
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    for row in rows:
        yield "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
