"""The flags that describe a query."""

import math
import re
from typing import Any

import click

from poplar.cli.options import Decorator, group, whole
from poplar.cli.settings import QuerySettings

# Those of `kinds.KINDS`, which is too slow to import for --help.
SCHEMES = ("hash", "coded", "payload")


class _Encoding(click.Choice[str]):
    def get_invalid_choice_message(self, value: Any, ctx: click.Context | None) -> str:
        # Most tools mean the code page by this flag.
        message = super().get_invalid_choice_message(value, ctx).removesuffix(".")
        return f"{message}; a file's code page goes in --charset"


def _delta(text: str) -> float:
    power = re.fullmatch(r"(2|10)(?:\^|\*\*)(-\d{1,3})", text.strip())
    try:
        return math.pow(int(power[1]), int(power[2])) if power else float(text)
    except ValueError:
        raise ValueError(f"'{text}' is not a number such as 1e-9 or 2^-40") from None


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
        "fraction (0.001). With noise, auto is the lowest that works.",
        **_default(default),
    )


_STRINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "encoding": (
        "--encoding",
        {
            "type": _Encoding(["text", "hex", "domain", "url", "ip", "geo"]),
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
            "help": "The longest string allowed.  [default: a file's longest; in a task, "
            "31 for text]",
        },
    ),
}
_LONG_STRINGS = (
    "--long-strings",
    {
        "type": click.Choice(SCHEMES),
        "help": "A scheme for long strings. With --epsilon, hash or coded.",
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
        "help": "Verify every Nth level: fewer round trips and less noise, but the aggregators "
        "learn the counts of more prefixes.  [default: 1; with Gaussian noise, usually 4]",
    },
)
_BY = (
    "--by",
    {
        "multiple": True,
        "metavar": "NAME",
        "help": "Break each heavy string down by this field; repeat it to nest. NAME:BYTES sets "
        "its size, and NAME=0,100,250 makes it a number with these bucket edges.",
    },
)
_WEIGHT: dict[str, tuple[str, dict[str, Any]]] = {
    "weight": ("--weight", {"metavar": "COLUMN", "help": "Rank by the sum of this weight."}),
    "max_weight": (
        "--max-weight",
        {"type": whole(1), "metavar": "W", "help": "The most weight that one client can add."},
    ),
}
_PREFIXES = (
    "--prefixes",
    {
        "is_flag": True,
        "help": "Also report heavy prefixes: the sites and folders of url, the subnets of ip, or "
        "the map tiles of geo.",
    },
)
_COMPATIBLE = (
    "--compatible",
    {"is_flag": True, "help": "Search as release 0.1 does. Its servers and clients need this."},
)

query_options = group(
    "settings",
    QuerySettings,
    **_STRINGS,
    long_strings=_LONG_STRINGS,
    **_PRIVACY,
    stride=_STRIDE,
    by=_BY,
    **_WEIGHT,
    prefixes=_PREFIXES,
    compatible=_COMPATIBLE,
)
# A histogram has one level and no long-string scheme; the demo makes its own strings.
histogram_options = group("settings", QuerySettings, **_STRINGS, **_PRIVACY, **_WEIGHT)
demo_options = group("settings", QuerySettings, **_PRIVACY, stride=_STRIDE)
