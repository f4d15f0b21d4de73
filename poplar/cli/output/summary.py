"""What every form of output says about a result, in words."""

from typing import TYPE_CHECKING

from poplar.cli.text import duration, guarantee, plural

if TYPE_CHECKING:
    from poplar.queries.result import Result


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


def blanks(result: "Result") -> list[str]:
    """Nothing is said of a count that noise alone could give."""
    error = (result.guarantee or {}).get("blank_error", 0)
    if (blank := result.blank or 0) <= error:
        return []
    were = "was" if blank == 1 else "were"
    line = f"{'About ' if error else ''}{plural(blank, 'report')} {were} blank"
    if (too_long := result.too_long or 0) > error:
        line += f", {'about ' if error else ''}{too_long:,} of them for a string that was too long"
    return [f"{line}."]


def warnings(result: "Result") -> list[str]:
    return [f"Warning: {warning}" for warning in result.warnings]


def _rows(result: "Result") -> str:
    if not result.hits:
        return "No string or prefix" if result.prefixes else "No string"
    prefixes = sum(hit.prefix for hit in result.hits)
    strings = plural(len(result.hits) - prefixes, "string")
    if not result.prefixes:
        return strings
    return f"{strings} and {prefixes:,} {'prefix' if prefixes == 1 else 'prefixes'}"


def sentences(result: "Result") -> list[str]:
    from poplar.queries.encodings import NESTED

    reports = plural(result.reports, "report")
    if result.threshold is None:
        found = f"{plural(len(result.hits), 'candidate')} counted in {reports}"
    else:
        found = f"{_rows(result)} reached the threshold of {result.threshold:,} in {reports}"
    lines = [f"{found}; {result.rejected:,} rejected.", *account(result), *blanks(result)]
    if any(hit.prefix for hit in result.hits):
        lines.append("A prefix includes all that lies under it, so rows can overlap.")
    nested = result.encoding in NESTED and result.threshold and not result.long_strings
    if nested and not (result.hits or result.prefixes):
        lines.append("With --prefixes, values that lie near each other would count together.")
    if result.max_weight:
        lines.append(
            f"Each sum of {result.weight or 'weights'} is estimated from a sample, in steps of "
            f"{result.max_weight:,}. It is within its error, but for a chance of one in a million."
        )
    if noise := result.guarantee:
        lines.append(
            f"Differential privacy: {guarantee(noise['epsilon'], noise['delta'])}, "
            f"{str(noise['noise']).capitalize()} noise."
        )
        if result.hits and all(hit.error is not None for hit in result.hits):
            lines += [] if result.max_weight else ["Each count is within its error of the truth."]
        else:
            lines.append(f"Each count is within {noise['error']:,} of the truth.")
        if "band" in noise and not result.max_weight:
            low, high = noise["band"]
            rare = f"with under {low:,}" if low > 1 else "that nobody holds"
            lines.append(f"Every string with {high:,} clients or more is found, and none {rare}.")
        if result.prefixes:
            lines.append("A prefix must also stand out of its own noise, which is greater.")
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
