"""What every format gives the reader: the wanted cells of each row, and remarks on the rest."""

from collections.abc import Callable, Generator
from typing import TypeAlias

from poplar.cli.text import note, plural


class Remarks:
    """Counts what was skipped or mended, to say so once at the end."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], tuple[str, int]] = {}

    def add(self, template: str, noun: str, place: str, count: int = 1) -> None:
        """The number of `noun`s will stand for the `{}` in `template`."""
        first, before = self._seen.get((template, noun), (place, 0))
        self._seen[template, noun] = first, before + count

    def tell(self, name: str) -> None:
        for (template, noun), (first, count) in self._seen.items():
            place = first if count == 1 else f"first on {first}"
            note(f"{name}: {template.format(plural(count, noun))} ({place})")


# One pass over a file. Each row gives its place, such as "line 7", and a cell for each of the
# layout's columns, or just its value if none is named. A missing cell is empty.
Reading: TypeAlias = Generator[tuple[str, list[str]], None, None]
# Starts a pass, and can be called again once that has been closed.
Format: TypeAlias = Callable[[Remarks], Reading]
