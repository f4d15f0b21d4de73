"""The flags that say how to read a file."""

import codecs
import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from poplar.cli.input.dictionary import DictionaryFile
from poplar.cli.input.layout import Layout
from poplar.cli.options import Decorator, group, whole
from poplar.cli.settings import CandidateFile

# Whether it exists and can be read is for the reader to say.
_INPUT = click.Path(allow_dash=True, readable=False)


def _charset(text: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), text)
        codecs.decode(b"\n\0\0\0", text, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"'{text}' is not a charset such as cp1252, cp932 or utf-16") from None
    return text


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise ValueError("give one character other than a quote, or 'tab'")
    return character


def _layout_options(flag: str) -> dict[str, tuple[str, dict[str, Any]]]:
    options: dict[str, dict[str, Any]] = {
        "column": {"metavar": "NAME", "help": "The column of a table, or the field of JSON."},
        "format": {
            "type": click.Choice(["lines", "csv", "tsv", "jsonl", "json"]),
            "help": "How the file is laid out.  [default: detected]",
        },
        "charset": {
            "type": _charset,
            "metavar": "NAME",
            "help": "The file's code page, such as cp1252.  [default: UTF-8 or UTF-16]",
        },
        "delimiter": {
            "type": _delimiter,
            "metavar": "CHAR",
            "help": "What separates a table's fields.  [default: detected]",
        },
        "header_line": {
            "type": whole(0, 10**9),
            "metavar": "N",
            "help": "The line of a table's header; 0 for none, with columns 1, 2, ...",
        },
        "skip_lines": {
            "type": whole(0, 10**9),
            "metavar": "N",
            "default": 0,
            "help": "Leave out the first N lines.",
        },
        "max_fields": {
            "type": whole(1, 10**6),
            "metavar": "N",
            "help": "Split a table's rows into N fields at most; the last takes the rest.",
        },
        "no_quotes": {"is_flag": True, "help": "Take quotes in a table as plain characters."},
        "keep_spaces": {"is_flag": True, "help": "Keep the spaces around each value."},
    }
    return {field: (flag + field.replace("_", "-"), rest) for field, rest in options.items()}


file_argument: Decorator = click.argument("file", type=_INPUT)


def _layout(column: tuple[str, ...], **fields: Any) -> Layout:
    return Layout(column[-1] if column else None, earlier_columns=column[:-1], **fields)


_COLUMN = {
    "multiple": True,
    "metavar": "NAME",
    "help": "The column of a table, or the field of JSON. For geo it may be two, as in lat,lon.",
}
input_options = group(
    "layout",
    _layout,
    **_layout_options("--") | {"column": ("--column", _COLUMN)},
    count=(
        "--count",
        {"metavar": "COLUMN", "help": "The column that says how many clients each row stands for."},
    ),
)


def candidates_options(*, required: bool) -> Decorator:
    purpose = "The strings to count, which clients never see."
    return _second_file("candidates", CandidateFile, purpose, required)


def dictionary_options(*, required: bool = False) -> Decorator:
    purpose = "Known strings, to name the hashes of --long-strings hash. It stays on this machine."
    return _second_file("dictionary", DictionaryFile, purpose, required)


def _second_file(
    name: str, build: Callable[[str | None, Layout], object], purpose: str, required: bool
) -> Decorator:
    """--NAME FILE, and a twin of each input option for that file."""
    flag = f"--{name}-"
    twins = {
        field: (twin, {**attributes, "hidden": True})
        for field, (twin, attributes) in _layout_options(flag).items()
    }
    twins["column"][1].update(
        hidden=False,
        help=f"The column of the {name}. The options for a file's layout have such twins: "
        f"{flag}format, {flag}charset and so on.",
    )
    path = {"type": _INPUT, "required": required, "metavar": "FILE", "help": purpose}
    return group(
        name,
        lambda path, **fields: build(path, replace(Layout(**fields), flag=flag)),
        path=(f"--{name}", path),
        **twins,
    )
