"""What every form of output says about a result, in words."""

from typing import TYPE_CHECKING

from poplar.cli.text import duration, plural

if TYPE_CHECKING:
    from poplar.queries.result import Result


def share(count: int, result: "Result") -> str:
    return f"{count / max(1, result.reports):.2%}"


def account(result: "Result") -> list[str]:
    """Where a collected result comes from, and what became of every report."""
    window = result.window
    origin = [
        *([f"task {result.task}"] if result.task is not None else []),
        *([f"batch {result.batch}"] if result.batch is not None else []),
        *([f"window {window['start']} to {window['end']}"] if window else []),
        *([f"closed {result.closed}"] if result.closed is not None else []),
    ]
    if not origin and not result.dropped:
        return []
    return [
        *([f"From {', '.join(origin)}."] if origin else []),
        f"{plural(result.reports + result.dropped, 'report')} acknowledged: "
        f"{result.reports - result.rejected:,} counted, {result.rejected:,} rejected, "
        f"{result.dropped:,} dropped.",
    ]


def warnings(result: "Result") -> list[str]:
    return [f"Warning: {warning}" for warning in result.warnings]


def sentences(result: "Result") -> list[str]:
    reports = plural(result.reports, "report")
    if result.threshold is None:
        found = f"{plural(len(result.hits), 'candidate')} counted in {reports}"
    else:
        strings = plural(len(result.hits), "string") if result.hits else "No string"
        found = f"{strings} reached the threshold of {result.threshold:,} in {reports}"
    lines = [f"{found}; {result.rejected:,} rejected.", *account(result)]
    if noise := result.guarantee:
        lines.append(
            f"Differential privacy: epsilon {noise['epsilon']:g}, delta {noise['delta']:.3g}, "
            f"{str(noise['noise']).capitalize()} noise."
        )
        lines.append(f"Each count is within {noise['error']:,} of the truth.")
        if "band" in noise:
            low, high = noise["band"]
            lines.append(
                f"Every string with {high:,} clients or more is found, and none with under {low:,}."
            )
    times = [
        f"{verb} in {duration(result.seconds[stage])}"
        for stage, verb in (("shard", "sharded"), ("aggregate", "aggregated"))
        if result.seconds.get(stage)
    ]
    work = f"{plural(result.bits, 'bit')}, {plural(result.evaluations, 'evaluation')}"
    lines.append(f"{work} on {result.backend}.")
    if times:
        lines.append(f"{', '.join(times).capitalize()}.")
    return lines
