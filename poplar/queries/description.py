"""A query in plain words. Each kind, encoding and field supplies its own part of them."""

from collections.abc import Iterator

from poplar.queries.query import IndexPart, Query


def report(query: Query) -> Iterator[str]:
    """What a client puts into a report."""
    size = (
        ""
        if query.max_bytes <= query.encoder.LEAST_SIZE
        else f" of up to {query.max_bytes:,} bytes"
    )
    yield f"One string{size}: {query.encoder.MEANING}."
    for field in query.fields:
        yield f"The field {field.name!r}: {field.meaning}."
    if query.max_weight:
        name = f" {query.weight!r}" if query.weight else ""
        yield (
            f"The weight{name}, from 0 to {query.max_weight:,}, only as a chance: a report with "
            f"the weight w has its string with probability w/{query.max_weight:,}, and is "
            "otherwise blank."
        )
    if query.blanks:
        yield "Or a blank, for nothing to say or too long a string. It looks like any other report."


def result(query: Query) -> Iterator[str]:
    """What the collector gets."""
    yield query.sought.format(heavy=_heavy(query))
    if query.fields:
        yield (
            "Under each such string, a breakdown by each field in turn: the heavy values of a "
            "text, and every bucket of a number."
        )
    if query.prefixes:
        yield "Each prefix, such as a subnet, that is heavy even without the rows below it."
    if query.max_weight:
        yield f"Each count is multiplied by {query.max_weight:,}, to estimate the sum of weights."
    if query.blanks:
        yield "How many reports were blank, and how many of those stood for too long a string."


def _heavy(query: Query) -> str:
    """The end of the words "each string that"."""
    if (threshold := query.threshold) is None:
        return ""
    if threshold.automatic:
        return "enough reports hold for it to stand out of the noise"
    amount = f"{threshold}" if threshold.relative else f"{int(threshold.amount):,}"
    if query.max_weight:
        return f"has at least {amount} {'of all' if threshold.relative else 'in'} weight"
    return f"at least {amount} {'of all ' * threshold.relative}reports hold"


def leak(query: Query) -> str:
    """The counts that the aggregators learn, as the end of the words "they learn"."""
    fields = " (in the fields too)" if query.fields else ""
    if query.privacy:
        return f"a noised count of {query.counted}{fields}"
    return f"the exact count, even if that is 1, of {query.counted}{fields}"


def index(query: Query) -> list[IndexPart]:
    """All of a string's index, from its first bit on."""
    fields = (
        IndexPart(8 * each.size, f"the field {each.name!r}: {each.layout}; all ones if missing")
        for each in query.fields
    )
    return [*query.string_parts(), *fields]
