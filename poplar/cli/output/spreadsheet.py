"""A result as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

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
    marked = any(hit.problem for hit in result.hits)
    yield "value,count,problem" if marked else "value,count"
    for hit in result.hits:
        problem = f",{cell(hit.problem) if hit.problem else ''}" if marked else ""
        yield f"{cell(hit.value)},{hit.count}{problem}"


def cell(text: str) -> str:
    text = _CONTROL.sub(lambda control: visible(control[0]), text)
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
