"""The fields that may follow a string in its index: short texts, and numbers in buckets."""

import math
import re
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate, pairwise
from numbers import Integral, Real
from typing import ClassVar

from poplar.errors import InputError
from poplar.queries.encodings import TERMINATED
from poplar.queries.votes import Tally, Vote, WithFields

MAX_FIELDS = 8
MAX_FIELD_BYTES = 255
MAX_EDGES = 254  # One byte numbers the buckets, and FF stands for a missing number.
USUAL_FIELD_BYTES = 15

TEXT = TERMINATED["text"]

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# How programs and spreadsheets write that there is no number.
_NO_NUMBER = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n")
_FORMS = "NAME, NAME:BYTES, or NAME=0,100,250 for a number"


@dataclass(frozen=True)
class Field(ABC):
    layout: ClassVar[str]  # for users: what its part of an index holds

    name: str

    @property
    @abstractmethod
    def size(self) -> int:
        """Its bytes in an index."""

    @property
    @abstractmethod
    def meaning(self) -> str:
        """For users: what a report says of it."""

    @property
    def missing(self) -> bytes:
        """What stands for no value. It is never counted, and so is part of the remainder."""
        return b"\xff" * self.size

    @abstractmethod
    def pack(self, value: object) -> bytes:
        """Its part of an index, or an `InputError` that does not quote the value."""


@dataclass(frozen=True)
class Text(Field):
    layout = TEXT.LAYOUT

    max_bytes: int

    def __str__(self) -> str:
        return f"{self.name}:{self.max_bytes}"

    @property
    def size(self) -> int:
        return self.max_bytes + 1

    @property
    def meaning(self) -> str:
        return f"a text of up to {self.max_bytes} bytes"

    def canonical(self, value: object) -> str:
        """It is empty if the value is missing, which a data frame marks with NaN."""
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return ""
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        try:
            return TEXT.canonical(str(value) if whole else value)
        except InputError as error:
            raise InputError(f"the field {self.name!r}: {error}") from None

    def pack(self, value: object) -> bytes:
        if not (text := self.canonical(value)):
            return self.missing
        if TEXT.size(text) > self.max_bytes:
            raise InputError(f"the field {self.name!r}: {TEXT.too_long(text, self.max_bytes)}")
        return TEXT.pack([text], self.size).tobytes()


@dataclass(frozen=True)
class Number(Field):
    """A bucket starts at each edge, and one more lies below the first. `edges` are as written."""

    layout = "how many of its edges are at or below the number"

    edges: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.name}={','.join(self.edges)}"

    @property
    def size(self) -> int:
        return 1

    @property
    def meaning(self) -> str:
        return f"only the bucket that a number lies in, with edges at {', '.join(self.edges)}"

    @property
    def labels(self) -> list[str]:
        between = (f"{low} to <{high}" for low, high in pairwise(self.edges))
        return [f"<{self.edges[0]}", *between, f">={self.edges[-1]}"]

    def pack(self, value: object) -> bytes:
        number = read_number(value, f"the field {self.name!r}")
        if number is None:
            return self.missing
        return bytes([bisect_right(self.edges, number, key=float)])

    def quantile(self, counts: Sequence[int], share: float) -> float | None:
        """An estimate from the buckets' counts, as if each bucket's numbers were evenly spread.

        In the first or last bucket, which have no other end, it is the edge.
        """
        totals = list(accumulate(counts))
        if (wanted := share * totals[-1]) <= 0:
            return None
        bucket = next(at for at, total in enumerate(totals) if total >= wanted)
        low = float(self.edges[max(0, bucket - 1)])
        high = float(self.edges[min(bucket, len(self.edges) - 1)])
        part = 1 - (totals[bucket] - wanted) / counts[bucket]
        return float(f"{low + part * (high - low):.12g}")


def read_number(value: object, what: str) -> float | None:
    """A number or its text. None if it is missing."""
    if isinstance(value, str):
        if (text := value.strip().lower()) in _NO_NUMBER:
            return None
        if not _NUMBER.fullmatch(text):
            hint = ": write it with a point and no separators" if re.search(r"\d,\d", text) else ""
            raise InputError(f"{what} is not a number{hint}")
        return float(text)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{what} must be a number, not {type(value).__name__}")
    try:
        number = float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf
    return None if math.isnan(number) else number


def parse(given: Sequence[str], usual_bytes: int = USUAL_FIELD_BYTES) -> tuple[Field, ...]:
    """The fields of `--by`. A text whose size is not given has `usual_bytes`."""
    if not isinstance(given, list | tuple) or not all(isinstance(text, str) for text in given):
        raise InputError(f"by must be a list of fields, each {_FORMS}")
    fields = tuple(_parse_one(text, usual_bytes) for text in given)
    if len(fields) > MAX_FIELDS:
        raise InputError(f"there can be at most {MAX_FIELDS} fields")
    names = [field.name for field in fields]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the field {twice[0]!r} is named twice")
    return fields


def _parse_one(text: str, usual_bytes: int) -> Field:
    if "=" in text:
        name, _, edges = text.rpartition("=")
        return Number(check_name(name), _edges(name, edges))
    if not (sized := re.fullmatch(r"(.*):\s*([0-9]{1,9})\s*", text)):
        return Text(check_name(text), usual_bytes)
    if not 1 <= int(sized[2]) <= MAX_FIELD_BYTES:
        raise InputError(f"the field {sized[1]!r} must have from 1 to {MAX_FIELD_BYTES} bytes")
    return Text(check_name(sized[1]), int(sized[2]))


def check_name(name: str) -> str:
    if not (name := name.strip()) or len(name) > 100 or not name.isprintable():
        raise InputError(f"{name[:40]!r} is no name: it takes 1 to 100 printable characters")
    return name


def _edges(name: str, text: str) -> tuple[str, ...]:
    edges = tuple(edge.strip() for edge in text.split(","))
    if not all(len(e) <= 40 and _NUMBER.fullmatch(e) and abs(float(e)) < 1e30 for e in edges):
        raise InputError(
            f"the edges of {name!r} must be numbers with commas between, as in 0,100,250"
        )
    if len(edges) > MAX_EDGES:
        raise InputError(f"the field {name!r} has over {MAX_EDGES} edges")
    if any(float(low) >= float(high) for low, high in pairwise(edges)):
        raise InputError(f"the edges of {name!r} must rise")
    return edges


def tighten(given: Sequence[str], tally: Tally) -> tuple[tuple[str, ...], Tally]:
    """Give each text whose size is not given that of its longest value.

    The tally's votes have `MAX_FIELD_BYTES` for those, and are returned with the new sizes.
    """
    votes = [vote for vote in tally if isinstance(vote, WithFields)]
    tight, places, start = [], [], 0
    for field, least in zip(parse(given, MAX_FIELD_BYTES), parse(given, 1), strict=True):
        end = start + field.size
        if field != least:
            values = {vote.fields[start:end] for vote in votes} - {field.missing}
            field = Text(field.name, max([1, *(len(v.rstrip(b"\0")) - 1 for v in values)]))
        tight.append(str(field))
        places.append(slice(start, start + field.size))
        start = end

    def cut(vote: Vote) -> Vote:
        if not isinstance(vote, WithFields):
            return vote
        return vote._replace(fields=b"".join(vote.fields[place] for place in places))

    return tuple(tight), Counter({cut(vote): clients for vote, clients in tally.items()})


def pack(fields: Sequence[Field], values: Mapping[str, object] | None) -> bytes:
    """The fields' part of an index. One that `values` lacks is missing."""
    values = {} if values is None else values
    if not isinstance(values, Mapping):
        raise InputError(f"by must map fields' names to values, not be a {type(values).__name__}")
    names = [field.name for field in fields]
    if any(name not in names for name in values):
        known = f"has only the fields {', '.join(map(repr, names))}" if names else "has no fields"
        raise InputError(f"by names an unknown field: the query {known}")
    return b"".join(field.pack(values.get(field.name)) for field in fields)
