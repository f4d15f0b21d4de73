"""Options that several commands share. A group of them reaches its command as one object."""

import codecs
import functools
import io
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import click

from poplar.cli.layout import Layout
from poplar.cli.output import Output
from poplar.cli.settings import CandidateFile, QuerySettings

Command: TypeAlias = Callable[..., Any]
Decorator: TypeAlias = Callable[[Command], Command]

# Whether it exists and can be read is for the reader to say.
_INPUT = click.Path(allow_dash=True, readable=False)


def whole(least: int, most: int | None = None) -> Callable[[str], int]:
    """An option's type. Click's own would print its range, as 1<=x<=9, all over the help."""
    span = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"

    def parse(text: str) -> int:
        with suppress(ValueError):
            if least <= (number := int(text)) and (most is None or number <= most):
                return number
        raise ValueError(f"'{text}' is not a whole number {span}")

    return parse


class _Encoding(click.Choice[str]):
    def get_invalid_choice_message(self, value: Any, ctx: click.Context | None) -> str:
        # Most tools mean the code page by this flag.
        message = super().get_invalid_choice_message(value, ctx).removesuffix(".")
        return f"{message}; a file's code page goes in --charset"


def _group(name: str, build: Callable[..., object], **options: tuple[str, Any]) -> Decorator:
    """Add options, given as field=(flag, attributes), and pass `build(**fields)` as `name`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**kwargs: Any) -> Any:
            fields = {field: kwargs.pop(f"{name}_{field}") for field in options}
            return command(**kwargs, **{name: build(**fields)})

        decorated: Command = gather
        for field, (flag, attributes) in reversed(options.items()):
            decorated = click.option(flag, f"{name}_{field}", **attributes)(decorated)
        return decorated

    return decorate


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise ValueError(f"'{text}' is not a size such as 500MB, 4GB or 2GiB")
    number, prefix, binary = match.groups()
    return int(Decimal(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def _delta(text: str) -> float:
    power = re.fullmatch(r"(2|10)(?:\^|\*\*)(-\d{1,3})", text.strip())
    try:
        return math.pow(int(power[1]), int(power[2])) if power else float(text)
    except ValueError:
        raise ValueError(f"'{text}' is not a number such as 1e-9 or 2^-40") from None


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
        "column": {"metavar": "NAME", "help": "The column of a table, or the field of JSON Lines."},
        "format": {
            "type": click.Choice(["lines", "csv", "tsv", "jsonl"]),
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
        "no_quotes": {"is_flag": True, "help": "Take quotes in a table as plain characters."},
        "keep_spaces": {"is_flag": True, "help": "Keep the spaces around each value."},
    }
    return {field: (flag + field.replace("_", "-"), rest) for field, rest in options.items()}


file_argument: Decorator = click.argument("file", type=_INPUT)
input_options = _group("layout", Layout, **_layout_options("--"))


def candidates_options(*, required: bool) -> Decorator:
    """--candidates, and a twin of each input option for that file."""
    flag = "--candidates-"
    twins = {
        field: (name, {**attributes, "hidden": True})
        for field, (name, attributes) in _layout_options(flag).items()
    }
    twins["column"][1].update(
        hidden=False,
        help="The candidates' column. Every option for reading a file has such a twin: "
        "--candidates-format, --candidates-charset and so on.",
    )
    path = {
        "type": _INPUT,
        "required": required,
        "metavar": "FILE",
        "help": "The strings to count, which clients never see.",
    }
    return _group(
        "candidates",
        lambda path, **fields: CandidateFile(path, replace(Layout(**fields), flag=flag)),
        path=("--candidates", path),
        **twins,
    )


def _default(value: object) -> dict[str, Any]:
    return {} if value is None else {"default": value, "show_default": True}


def clients_option(*, most: int, default: int | None = None) -> Decorator:
    return click.option(
        "--clients",
        type=whole(1, most),
        metavar="N",
        required=default is None,
        help="The number of clients.",
        **_default(default),
    )


def bits_option(*, default: int | None = None) -> Decorator:
    return click.option(
        "--bits",
        type=whole(1, 1 << 16),
        metavar="B",
        help="The length of every string.",
        **_default(default),
    )


def threshold_option(*, required: bool = False, default: str | None = None) -> Decorator:
    return click.option(
        "--threshold",
        metavar="T",
        required=required,
        help="How many clients make a string heavy: a count (50), a percentage (0.1%) or a "
        "fraction (0.001).",
        **_default(default),
    )


_STRINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "encoding": (
        "--encoding",
        {
            "type": _Encoding(["text", "hex", "domain"]),
            "default": "text",
            "show_default": True,
            "help": "How strings become bits.",
        },
    ),
    "max_bytes": (
        "--max-bytes",
        {
            "type": whole(1),
            "metavar": "N",
            "help": "The longest string allowed.  [default: a file's longest; in a task, 31]",
        },
    ),
}
_LONG_STRINGS = (
    "--long-strings",
    {
        "type": click.Choice(["payload", "coded"]),
        "help": "A scheme for long strings. Only coded works with --epsilon.",
    },
)
_PRIVACY: dict[str, tuple[str, dict[str, Any]]] = {
    "epsilon": (
        "--epsilon",
        {"type": float, "metavar": "E", "help": "With --delta, turn on differential privacy."},
    ),
    "delta": ("--delta", {"type": _delta, "metavar": "D", "help": "Such as 1e-9 or 2^-40."}),
    "noise": (
        "--noise",
        {
            "type": click.Choice(["gaussian", "laplace"]),
            "help": "The kind of noise.  [default: gaussian]",
        },
    ),
}
_STRIDE = (
    "--stride",
    {
        "type": whole(1),
        "metavar": "N",
        "default": 1,
        "help": "Verify every Nth level: fewer round trips and less noise, but the aggregators "
        "learn the counts of more prefixes.  [default: 1]",
    },
)

query_options = _group(
    "settings", QuerySettings, **_STRINGS, long_strings=_LONG_STRINGS, **_PRIVACY, stride=_STRIDE
)
# A histogram has one level and no long-string scheme; the demo makes its own strings.
histogram_options = _group("settings", QuerySettings, **_STRINGS, **_PRIVACY)
demo_options = _group("settings", QuerySettings, **_PRIVACY, stride=_STRIDE)

output_options = _group(
    "output",
    Output,
    json=("--json", {"is_flag": True, "help": "Print the result as JSON."}),
    csv=("--csv", {"is_flag": True, "help": "Print the result as CSV."}),
    html=(
        "--html",
        {
            "type": click.Path(dir_okay=False, writable=True, readable=False, path_type=Path),
            "metavar": "FILE",
            "help": "Also write the result as one self-contained web page.",
        },
    ),
)

threads_option: Decorator = click.option(
    "--threads",
    type=whole(1, 1024),
    metavar="N",
    default=1,
    help="Threads per aggregator.  [default: 1]",
)
memory_option: Decorator = click.option(
    "--memory",
    type=_size,
    metavar="SIZE",
    help="Memory per aggregator for node state, such as 4GB; the rest goes to disk.",
)
