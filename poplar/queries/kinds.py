"""The kinds of query, and the one place that chooses among them."""

from collections.abc import Mapping
from typing import Any

import msgspec

from poplar import _validation
from poplar.errors import InputError
from poplar.privacy.calibration import Privacy
from poplar.queries.coded import Coded
from poplar.queries.hashed import Hashed
from poplar.queries.heavy_hitters import HeavyHitters
from poplar.queries.histogram import Histogram
from poplar.queries.payload import Payload
from poplar.queries.query import Query
from poplar.queries.settings import check_choice
from poplar.queries.threshold import Threshold

# In the order in which `plan` compares them.
KINDS: tuple[type[Query], ...] = (
    HeavyHitters,
    Hashed,
    Coded,
    Payload,
    Histogram,
)

_BY_NAME = {(kind.kind, kind.long_strings): kind for kind in KINDS}
_NOT_FOR_PAYLOAD = ("privacy", "raw_bits", "by", "max_weight", "prefixes")


class _Table(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A stored query. An unknown setting is an error: it may be misspelt, or a later release's."""

    kind: str
    threshold: str | int | float | None = None
    candidates: tuple[str, ...] | None = None
    encoding: str
    max_bytes: int
    raw_bits: int | None = None
    long_strings: str | None = None
    stride: int
    padding: str | None = None
    pruning: str | None = None
    hash_bits: int | None = None
    by: tuple[str, ...] | None = None
    prefixes: bool | None = None
    blanks: str | None = None
    weight: str | None = None
    max_weight: int | None = None
    epsilon: float | None = None
    delta: float | None = None
    noise: str | None = None


def make_query(*, long_strings: str | None = None, hidden: bool = False, **settings: Any) -> Query:
    """The query of the kind that these settings describe.

    `hidden` asks for a client's copy of a histogram, which has no candidates.
    """
    if hidden:
        return Histogram(**settings)
    return possible_kinds(long_strings=long_strings, **settings)[0](**settings)


def new_query(*, long_strings: str | None = None, **settings: Any) -> Query:
    """The same for a new task, with every setting that helps and that release 0.1 lacks."""
    kind = possible_kinds(long_strings=long_strings, **settings)[0]
    settings.setdefault("blanks", None if settings.get("raw_bits") else "count")
    return kind.new(**settings)


def possible_kinds(*, long_strings: str | None = None, **settings: Any) -> list[type[Query]]:
    """The kind that these settings describe, and then any other that gives the same result."""
    searched = settings.get("threshold") is not None
    if searched == (settings.get("candidates") is not None):
        raise InputError("give either a threshold or candidates")
    kind = _named(HeavyHitters.kind if searched else Histogram.kind, long_strings)
    if kind is HeavyHitters and not any(map(settings.get, _NOT_FOR_PAYLOAD)):
        return [kind, Payload]
    return [kind]


def rivals(query: Query) -> list[type[Query]]:
    """The kinds that a new task could choose among, to search for this query's strings."""
    if query.threshold is None or query.raw_bits:
        return []
    kinds = [kind for kind in KINDS if kind.kind == query.kind]
    if query.privacy:
        kinds = [kind for kind in kinds if kind is not Payload]
    wanted = {name for name in ("by", "prefixes") if getattr(query, name)}
    return [kind for kind in kinds if wanted.issubset(kind.takes)]


def read_query(table: Mapping[str, Any]) -> Query:
    """The inverse of `Query.to_dict`."""
    stored = _validation.convert(
        table, _Table, lambda cause: InputError(f"the query is not valid: {cause}")
    )
    settings = msgspec.structs.asdict(stored)
    kind = _named(settings.pop("kind"), settings.pop("long_strings"))
    noise = {name: settings.pop(name) for name in ("delta", "epsilon", "noise")}
    missing = [name for name, value in noise.items() if value is None]
    if not missing:
        settings["privacy"] = Privacy(**noise)
    elif len(missing) < len(noise):
        raise InputError(f"the query lacks the setting {missing[0]!r}")
    if stored.threshold is not None:
        settings["threshold"] = Threshold.parse(stored.threshold)
    return kind(**settings)


def title(threshold: int | None, long_strings: str | None) -> str:
    """What to call the result that has these two members."""
    return _of_result(threshold, long_strings).title


def explain(threshold: int | None, long_strings: str | None) -> str:
    """What the counted prefixes were, for the result with these two members. It may be empty."""
    return _of_result(threshold, long_strings).explanation


def _of_result(threshold: int | None, long_strings: str | None) -> type[Query]:
    """A scheme that only a later release knows is taken for none."""
    name = Histogram.kind if threshold is None else HeavyHitters.kind
    return _BY_NAME.get((name, long_strings), _BY_NAME[name, None])


def _named(name: str, long_strings: str | None) -> type[Query]:
    check_choice("the kind of query", name, tuple(dict.fromkeys(kind.kind for kind in KINDS)))
    if long_strings is not None:
        schemes = tuple(scheme for kind, scheme in _BY_NAME if kind == name and scheme)
        if not schemes:
            raise InputError(f"a {name} takes neither a stride nor a long-string scheme")
        check_choice("the long-string scheme", long_strings, schemes)
    return _BY_NAME[name, long_strings]
