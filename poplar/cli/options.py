"""Options that several commands share. A group of them reaches its command as one object."""

import functools
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import click

Command: TypeAlias = Callable[..., Any]
Decorator: TypeAlias = Callable[[Command], Command]


def whole(least: int, most: int | None = None) -> Callable[[str], int]:
    """An option's type. Click's own would print its range, as 1<=x<=9, all over the help."""
    span = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"

    def parse(text: str) -> int:
        with suppress(ValueError):
            if least <= (number := int(text)) and (most is None or number <= most):
                return number
        raise ValueError(f"'{text}' is not a whole number {span}")

    return parse


def group(name: str, build: Callable[..., object], **options: tuple[str, Any]) -> Decorator:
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


def duration(text: str) -> int:
    """An option's type: seconds, from a number and its unit."""
    if not (match := re.fullmatch(r"([0-9]{1,9}) ?([smhd])", text.strip().lower())):
        raise ValueError(f"'{text}' is not a time such as 30s, 15m, 1h or 7d")
    return int(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[match[2]]


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise ValueError(f"'{text}' is not a size such as 500MB, 4GB or 2GiB")
    number, prefix, binary = match.groups()
    return int(Decimal(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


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

PATH = click.Path(dir_okay=False, readable=False, path_type=Path)
EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def per_client_option(purpose: str) -> Decorator:
    return click.option(
        "--per-client",
        type=whole(1, 10_000),
        metavar="K",
        default=1,
        help=f"{purpose}  [default: 1]",
    )


def timeout_option(default: int) -> Decorator:
    return click.option(
        "--timeout",
        type=whole(0, 10**9),
        metavar="SECONDS",
        default=default,
        help=f"How long to keep trying a server that is away or busy.  [default: {default}]",
    )
