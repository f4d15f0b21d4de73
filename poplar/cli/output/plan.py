"""A plan in words and tables, for a terminal."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING

from poplar.cli.text import chance, duration, guarantee, plural, size

if TYPE_CHECKING:
    from poplar.local.advice import Option
    from poplar.local.costs import Cost, NoisePlan
    from poplar.local.plan import Plan

_COLUMNS = ("threshold", "holders", "report", "traffic", "memory", "time")


def lines(plan: "Plan") -> Iterator[str]:
    sections = [_heading, _holders, _privacy, _network, _aggregator, _strides, _schemes, _advice]
    for number, section in enumerate(filter(None, (list(each(plan)) for each in sections))):
        yield from ["", *section] if number else section


def _heading(plan: "Plan") -> Iterator[str]:
    clients = plural(plan.clients, "client")
    if plan.reports != plan.clients:
        clients += f" with {plural(plan.reports, 'report')}"
    kind = f"threshold {_count(plan, plan.threshold)}" if plan.threshold else "subset histogram"
    yield f"{clients}, {plural(plan.bits, 'bit')}, {kind}"
    if plan.max_weight:
        yield f"Thresholds, errors and holders are total weights: a vote is {plan.max_weight:,}."
        yield "A percentage and the costs are as if every client had that full weight."


def _holders(plan: "Plan") -> Iterator[str]:
    cost = plan.cost
    if cost.noise and cost.noise.refusal:
        yield f"This batch would be refused: {cost.noise.refusal}."
    elif cost.holders and (cost.noise or plan.max_weight):
        count = _count(plan, cost.holders)
        needs = f"a total weight of {count}" if plan.max_weight else f"{count} holders"
        line = f"A string needs {needs} to be found {plan.recall:.0%} of the time."
        yield line + (" A short one needs less." if cost.noise and plan.mean_bytes else "")


def _privacy(plan: "Plan") -> Iterator[str]:
    if (noise := plan.cost.noise) is None:
        counts = "Counts have no noise" if plan.max_weight else "Counts are exact"
        yield f"{counts}. For differential privacy, add --epsilon and --delta."
        return
    yield "Differential privacy"
    if not plan.periods:
        yield _row("guarantee", guarantee(noise.epsilon, noise.delta))
    for period in plan.periods:
        windows = f", over {period.windows:,} windows" if period.windows > 1 else ""
        yield _row(f"for a {period.name}", guarantee(period.epsilon, period.delta) + windows)
    if noise.query_epsilon:
        yield _row("queries", f"{noise.queries:,}, each with epsilon {noise.query_epsilon:g}")
    else:
        yield _row("budget", plural(noise.queries, "unit"))
    deviation = noise.deviation * (plan.max_weight or 1)
    yield _row("noise", f"{noise.kind}, standard deviation {deviation:,.1f} per aggregator")
    error = f"within {_count(plan, noise.error)}, but for a chance of {chance(noise.failure)}"
    yield _row("error", error + (", and the coins' own error" if plan.max_weight else ""))
    if noise.prefix_error is not None:
        bound = _count(plan, noise.prefix_error)
        yield _row("a prefix", f"within {bound}, and shown only if its count is above that")
    if noise.band and not noise.refusal:
        low, high = (_count(plan, end) for end in noise.band)
        yield _row("uncertain band", f"{low} to {high}: found above it, and not below it")
        if plan.max_weight:
            yield _row(
                "", "that is for the sum after the coins, which may differ from the true one"
            )
    if noise.fewest_clients:
        yield _row("fewest reports", f"{noise.fewest_clients:,} for the batch to be accepted")
    if noise.accurate_clients:
        accuracy = f"an error under {noise.accuracy:.0%} of the threshold"
        yield _row("", f"{noise.accurate_clients:,} for {accuracy}")


def _network(plan: "Plan") -> Iterator[str]:
    cost = plan.cost
    yield "Network"
    yield _row("report", f"{size(plan.report_size)}, before encryption")
    yield _row("forwarding", f"{size(plan.forwarded)} from leader to helper, as reports arrive")
    yield _row("collecting", f"{size(cost.traffic)} in {plural(cost.round_trips, 'round trip')}")


def _aggregator(plan: "Plan") -> Iterator[str]:
    cost = plan.cost
    yield "Each aggregator"
    yield _row("memory", _range(size(cost.memory), size(cost.most_memory)))
    yield _row("disk", f"{size(plan.stored)} stored, and {size(plan.disk)} while collecting")
    yield _row("time", _range(duration(cost.seconds), duration(cost.most_seconds)))
    yield ""
    yield "Times are estimates for one core of this machine, without the network."
    if plan.threshold:
        mean = f", of {plural(plan.mean_bytes, 'byte')} on average" if plan.mean_bytes else ""
        yield f"Typical strings are as skewed as in 'poplar demo'{mean}."
        yield "'poplar serve --memory' moves most of the memory to disk."


def _strides(plan: "Plan") -> Iterator[str]:
    if len(plan.strides) == 1:
        return
    rows = [["--stride", "round trips", "traffic", "time", "counts revealed"]]
    rows[0] += ["error", "threshold", "holders"] if plan.cost.noise else []
    for cost in plan.strides:
        row = [f"{cost.stride}", f"{cost.round_trips:,}", size(cost.traffic)]
        row += [duration(cost.seconds), f"{cost.prefixes:,}"]
        if cost.noise:
            holders = "refused" if cost.noise.refusal else _count(plan, cost.holders)
            row += [_count(plan, cost.noise.error), _count(plan, cost.threshold), holders]
        rows.append(row)
    yield from _table(rows)


def _schemes(plan: "Plan") -> Iterator[str]:
    rows = [[_name(each), *_figures(plan, each.cost)] for each in plan.schemes if each.cost]
    if rows:
        yield from _table([["  scheme", "stride", *_COLUMNS], *rows])
    for option in plan.schemes:
        if option.refusal:
            yield f"  Not {_name(option)}: {option.refusal}."


def _figures(plan: "Plan", cost: "Cost") -> list[str]:
    counts = (_count(plan, count) for count in (cost.threshold, cost.holders))
    sizes = map(size, (cost.report_size, cost.traffic, cost.memory))
    return [f"{cost.stride}", *counts, *sizes, duration(cost.seconds)]


def _advice(plan: "Plan") -> Iterator[str]:
    chosen = [(each, each.cost) for each in plan.schemes if each.recommended and each.cost]
    if chosen:
        yield "Recommended for 'poplar task create'"
    for option, cost in sorted(chosen, key=lambda pair: pair[0].needs_dictionary):
        flags = [f"--threshold {option.threshold}"]
        flags += [f"--long-strings {option.long_strings}"] if option.long_strings else []
        flags += [] if option.needs_dictionary else [f"--max-bytes {plan.max_bytes}"]
        flags += [f"--stride {cost.stride}", *_privacy_flags(cost.noise)] if cost.noise else []
        flags += _report_flags(plan)
        if option.needs_dictionary:
            yield "  if you can list the likely strings in a --dictionary:"
        else:
            yield "  to find strings that you do not know:"
        yield f"    {' '.join(flags)}"


def _report_flags(plan: "Plan") -> Iterator[str]:
    """What the plan was asked for, and its figures rest on."""
    if plan.encoding != "text":
        yield f"--encoding {plan.encoding}"
    if plan.prefixes:
        yield "--prefixes"
    yield from (f"--by {shlex.quote(field)}" for field in plan.by)
    if plan.weight:
        yield f"--weight {shlex.quote(plan.weight)}"
    if plan.max_weight:
        yield f"--max-weight {plan.max_weight}"
    if plan.reports != plan.clients:
        yield f"--per-client {plan.reports // plan.clients}"


def _privacy_flags(noise: "NoisePlan") -> list[str]:
    kind = [] if noise.kind == "gaussian" else [f"--noise {noise.kind}"]
    return [f"--epsilon {noise.epsilon:.15g} --delta {chance(noise.delta, 15)}", *kind]


def _name(option: "Option") -> str:
    return option.long_strings or "plain"


def _count(plan: "Plan", votes: int | None) -> str:
    return f"{(votes or 0) * (plan.max_weight or 1):,}"


def _range(typical: str, most: str) -> str:
    return typical if typical == most else f"typically {typical}, at most {most}"


def _row(label: str, text: str) -> str:
    return f"  {label:<16}{text}"


def _table(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    for row in rows:
        yield "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
