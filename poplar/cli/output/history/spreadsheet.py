"""Many results as one CSV table, with a row for each string in each result."""

from collections.abc import Iterator, Sequence
from typing import Any

from poplar.cli.output.spreadsheet import cell
from poplar.queries.result import Result

_ALWAYS = ("batch", "start", "end", "closed", "reports", "threshold", "value", "count", "error")
_WHERE_USED = (
    *("problem", "prefix", "remainder", "median", "p95"),
    *("blank", "too_long", "max_weight"),
)


def lines(results: Sequence[Result]) -> Iterator[str]:
    documents = [result.to_dict() for result in results]
    fields = dict.fromkeys(f"by_{name}" for each in documents for name in each.get("by") or ())
    rows = [row for document in documents for row in _rows(document)]
    used = (name for name in _WHERE_USED if any(row.get(name) is not None for row in rows))
    columns = [*_ALWAYS, *fields, *used]
    yield ",".join(map(cell, columns))
    for row in rows:
        yield ",".join(_cell(row.get(name)) for name in columns)


def _rows(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A result that found nothing has one row without a value, so that it is not taken for none."""
    names = ["value", *(f"by_{name}" for name in document.get("by") or ())]
    shared = {name: document.get(name) for name in (*_ALWAYS, *_WHERE_USED)}
    shared |= document["window"] or {}
    if document["privacy"] and document["results"]:
        shared["error"] = document["privacy"]["error"]

    def flatten(rows: list[dict[str, Any]], path: list[str]) -> Iterator[dict[str, Any]]:
        for row in rows:
            values = [*path, row["value"]]
            yield shared | row | dict(zip(names, values, strict=False))
            yield from flatten(row.get("parts") or [], values)

    yield from flatten(document["results"], []) if document["results"] else [shared]


def _cell(value: object) -> str:
    if value is None:
        return ""
    return cell(value) if isinstance(value, str) else str(value).lower()
