"""What the table and the web page both say about a result."""

from typing import TYPE_CHECKING

from poplar.cli.text import duration, plural

if TYPE_CHECKING:
    from poplar.queries.result import Result


def share(count: int, result: "Result") -> str:
    return f"{count / max(1, result.reports):.2%}"


def sentences(result: "Result") -> list[str]:
    reports = plural(result.reports, "report")
    if result.threshold is None:
        found = f"{plural(len(result.hits), 'candidate')} counted in {reports}"
    else:
        strings = plural(len(result.hits), "string") if result.hits else "No string"
        found = f"{strings} reached the threshold of {result.threshold:,} in {reports}"
    lines = [f"{found}; {result.rejected:,} rejected."]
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
