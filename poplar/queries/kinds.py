"""The kinds of query, and the one place that chooses among them."""

from collections.abc import Mapping
from typing import Any

from poplar.queries.query import Query


def make_query(**settings: Any) -> Query:
    """The query of the kind that these settings describe."""
    return Query(**settings)


def read_query(table: Mapping[str, Any]) -> Query:
    """The inverse of `Query.to_dict`."""
    return Query.from_dict(table)
