"""Names the hashes in a result of the hash scheme, from strings that only the analyst has."""

import re
from collections.abc import Iterable
from dataclasses import replace

from poplar.errors import InputError
from poplar.queries.encodings import ENCODINGS, BadValue
from poplar.queries.hashed import Hashed
from poplar.queries.settings import check_choice
from poplar.queries.steps import Hit
from poplar.queries.threshold import Threshold

# What `hashes.unrecovered` writes, with any primes that tell it from a real string.
_STAND_IN = re.compile(r"<hash ((?:[0-9a-f]{2}){4,32})>'*")


def hashed_encoding(long_strings: str | None, encoding: str | None) -> str:
    """The encoding, if a result with these two members can be labelled. Else an `InputError`."""
    if long_strings != Hashed.long_strings:
        raise InputError("a dictionary names hashes, and only --long-strings hash gives those")
    check_choice("the encoding", encoding, tuple(ENCODINGS))
    return str(encoding)


class Dictionary:
    """Known strings. They are hashed once, however many of a task's results they label."""

    def __init__(self, strings: Iterable[str]) -> None:
        if isinstance(strings, str | bytes) or not isinstance(strings, Iterable):
            raise InputError(
                f"a dictionary must be a list or stream of strings, not {type(strings).__name__}"
            )
        self._strings = list(strings)
        self._tables: dict[Hashed, dict[bytes, list[str]]] = {}

    def label(self, hit: Hit, encoding: str) -> Hit:
        """The row with its string for a value, if it is a hash that exactly one string here has."""
        if not hit.problem or not (stand_in := _STAND_IN.fullmatch(hit.value)):
            return hit
        hashed = bytes.fromhex(stand_in[1])
        # Only the settings that decide a string's hash matter.
        query = Hashed(threshold=Threshold.parse(1), encoding=encoding, hash_bits=8 * len(hashed))
        match self._table(query).get(hashed, []):
            case []:
                return hit
            case [value]:
                return replace(hit, value=value, problem=None)
            case values:
                shared = f"{len(values):,} strings in the dictionary have this hash"
                return replace(hit, problem=f"{shared}: {', '.join(map(repr, values))}")

    def _table(self, query: Hashed) -> dict[bytes, list[str]]:
        if query not in self._tables:
            distinct: dict[str, None] = {}
            for position, value in enumerate(self._strings, 1):
                try:
                    distinct[query.encoder.canonical(value)] = None
                except InputError as error:
                    raise BadValue("dictionary string", position, str(error)) from None
            table: dict[bytes, list[str]] = {}
            for value, row in zip(distinct, query.searched_rows(list(distinct)), strict=True):
                table.setdefault(row.tobytes(), []).append(value)
            self._tables[query] = table
        return self._tables[query]
