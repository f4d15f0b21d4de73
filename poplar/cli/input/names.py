"""Columns' names: how a user's spelling finds one, and how a hint offers them."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence

from poplar.cli.input.layout import Layout
from poplar.cli.input.textfile import UNDECODABLE
from poplar.cli.text import visible

_LISTED = 30
_LONGEST_LISTED = 300


def fold(name: str) -> str:
    """A name without what people vary: case, spaces, hyphens and underscores."""
    words = unicodedata.normalize("NFKC", name).casefold().split()
    return "".join(words).replace("_", "").replace("-", "")


def find(wanted: str, names: Sequence[str]) -> list[int]:
    """The indexes of the best matches: the name as it is, as a hint shows it, or folded."""
    for spell in (str, visible, fold):
        spelling = spell(wanted)
        if found := [index for index, name in enumerate(names) if spell(name) == spelling]:
            return found
    return []


def listing(names: Iterable[str]) -> str:
    """A name is shown whole or not at all, since a shortened one would not work."""
    distinct = [name for name in dict.fromkeys(names) if name]
    shown = [name for name in distinct if len(name) <= _LONGEST_LISTED][:_LISTED]
    more = f" and {len(distinct) - len(shown):,} more" if len(distinct) > len(shown) else ""
    return ", ".join(f"'{visible(name)}'" for name in shown) + more


def choice(names: Collection[str], flag: str, undecodable: str = "") -> str:
    """The end of a message that offers these names, if there are any.

    `undecodable` is what to say instead if one of them could not be decoded.
    """
    if any(UNDECODABLE in name for name in names):
        return f", and its header is {undecodable}"
    return f": choose one of {listing(names)} with {flag}" if any(names) else ""


def or_whole_lines(layout: Layout) -> str:
    """The end of a hint. Whole lines are no way out for a user who has named a column."""
    if layout.first_named:
        return ""
    return f", or take whole lines with {layout.flag}format lines"
