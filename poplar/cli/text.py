"""Wording for the terminal: other people's strings made harmless, and figures made readable."""

import functools
import math
import sys
from collections.abc import Callable

_SIZE_UNITS = ("kB", "MB", "GB", "TB", "PB")


def visible(text: str) -> str:
    """Spell out what a terminal would obey or hide: controls, direction marks, surrogates."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def literal(value: str) -> str:
    """A client's string as itself or, where that could mislead, quoted and with escapes."""
    if value.isprintable() and value == value.strip() and value[:1] not in ("", '"'):
        return value
    return '"' + visible(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def shorten(text: str, limit: int) -> str:
    """`visible(text)`, with the middle left out past `limit` characters."""
    if len(text) <= limit:
        return visible(text)
    tail = limit // 4
    return f"{visible(text[: limit - tail - 1])}…{visible(text[len(text) - tail :])}"


def note(message: str) -> None:
    """Tell the user something that is not part of the result."""
    # Not click.echo, which would write beneath a progress bar's hold on the stream.
    print(f"poplar: {visible(message)}", file=sys.stderr, flush=True)


def note_once() -> Callable[[str], None]:
    """A `note` that does not repeat itself."""
    return functools.cache(note)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size(count: float) -> str:
    """A number of bytes, in powers of 1,000."""
    if count < 1000:
        return f"{count:.0f} B"
    power = min((len(str(int(count))) - 1) // 3, len(_SIZE_UNITS))
    return f"{count / 1000**power:,.1f} {_SIZE_UNITS[power - 1]}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def period(seconds: int) -> str:
    """A setting of time, exactly, in the largest unit that divides it."""
    units = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}
    name = next((name for name, unit in units.items() if seconds and not seconds % unit), "second")
    return plural(seconds // units[name], name)


def guarantee(epsilon: float, delta: float) -> str:
    return f"epsilon {epsilon:g}, delta {chance(delta)}"


def chance(probability: float, digits: int = 6) -> str:
    power = math.log2(probability)
    return f"2^{power:.0f}" if power.is_integer() and power else f"{probability:.{digits}g}"
