"""A result as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from poplar.cli.output import outline
from poplar.cli.text import visible

if TYPE_CHECKING:
    from poplar.queries.result import Result

# What a spreadsheet would run, but for plain numbers. Apostrophes are matched so that taking one
# away undoes the guard.
_FORMULA = re.compile(r"(?![+-]?[0-9]+(\.[0-9]+)?\Z)'*(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\n])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# Semicolons and tabs too: some spreadsheets split on them, and could start a formula there.
_NEEDS_QUOTES = re.compile(r'[",;\t\n]|\A |\ \Z|\A\Z')


def lines(result: "Result") -> Iterator[str]:
    """A part's line repeats the values above it, and leaves those of later fields empty."""
    rows = [(row.above, row.hit) for row in outline.lines(result) if row.hit]
    # Programs read two columns from a plain query, so it has no column of errors.
    names = ("error", "median", "p95") if result.by or result.max_weight or result.prefixes else ()
    extra = [n for n in (*names, "problem") if any(getattr(h, n) is not None for _, h in rows)]
    extra = ["remainder", *extra] if result.by else extra
    extra = ["prefix", *extra] if result.prefixes else extra
    yield ",".join(["value", *map(cell, result.by), "count", *extra])
    for above, hit in rows:
        values = [*map(cell, (*above, hit.value)), *[""] * (len(result.by) - len(above))]
        known = vars(hit) | {"remainder": None if hit.parts is None else hit.remainder}
        known["prefix"] = "true" if hit.prefix else None
        cells = ("" if known[name] is None else cell(str(known[name])) for name in extra)
        yield ",".join([*values, str(hit.count), *cells])


def cell(text: str) -> str:
    text = _CONTROL.sub(lambda control: visible(control[0]), text)
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
