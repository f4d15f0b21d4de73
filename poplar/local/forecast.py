"""What a search will cost, worked out from the plain strings that a one-machine run has."""

from collections import Counter

from poplar.queries.query import Query


def widths(query: Query, tally: Counter[str]) -> list[int]:
    return list(query.forecast(tally).widths)
