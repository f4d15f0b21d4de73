"""The file of known strings that `--dictionary` names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from poplar.cli.input.layout import Layout

if TYPE_CHECKING:
    from poplar.queries.result import Result


@dataclass(frozen=True)
class DictionaryFile:
    path: str | None
    layout: Layout

    def read(
        self, long_strings: str | None, encoding: str | None, beside: Layout | None = None
    ) -> Callable[["Result"], "Result"]:
        """What labels the results of a query with these settings. Without a file it does nothing.

        Call it before the run, so that a bad file costs no time and closes no batch. `beside` is
        the layout of the clients' file in a one-machine run, which lends its column.
        """
        if self.path is None:
            return lambda result: result
        from poplar.cli.input.reader import open_values
        from poplar.queries.dictionary import Dictionary, hashed_encoding
        from poplar.queries.encodings import ENCODINGS

        encoder = ENCODINGS[hashed_encoding(long_strings, encoding)]
        layout = self.layout.beside(beside)
        strings: list[str] = []
        with open_values(self.path, layout) as source:
            source.check(lambda value: strings.append(encoder.canonical(value)))
        dictionary = Dictionary(strings)
        return lambda result: result.labelled(dictionary)
