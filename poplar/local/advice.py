"""Compares the schemes that a new task could use for some strings, and recommends among them."""

from dataclasses import dataclass, replace

from poplar.errors import InputError
from poplar.local.costs import Cost, cost
from poplar.queries.kinds import new_query, rivals
from poplar.queries.query import Query
from poplar.queries.sizes import refusal
from poplar.queries.threshold import Threshold

# Common proxies take no larger body unless they are told to.
_LARGE_REPORT = 1_000_000
# A scheme that needs at most this many times the fewest holders is as good, and work decides.
_AS_GOOD = 1.1


@dataclass(frozen=True)
class Option:
    """One scheme, with the settings that suit the batch. Only one that cannot work has no cost."""

    long_strings: str | None
    needs_dictionary: bool
    threshold: str | None  # As `--threshold` takes it.
    cost: Cost | None
    refusal: str | None
    recommended: bool = False


def compare(query: Query, reports: int, mean_bytes: int | None) -> tuple[Option, ...]:
    """The best scheme that spells strings out is recommended, and a hash if it does better."""
    options = [_option(query, kind, reports, mean_bytes) for kind in rivals(query)]
    spelling = [option for option in options if not option.needs_dictionary]
    best = (_best(spelling), _best(options))
    return tuple(replace(option, recommended=option in best) for option in options)


def _option(query: Query, kind: type[Query], reports: int, mean_bytes: int | None) -> Option:
    """At the query's own threshold or, if noise rules that out, at the lowest that works."""

    def made(**changes: object) -> Query:
        settings = query.asked() | changes
        return new_query(long_strings=kind.long_strings, reports=reports, **settings)

    try:
        rival = made()
        if refusal(rival, 1, reports) and rival.pruning:
            rival = made(threshold=Threshold.parse("auto"))
        cause = refusal(rival, 1, reports)
    except InputError as error:
        cause = str(error)
    if cause:
        return Option(kind.long_strings, kind.needs_dictionary, None, None, cause)
    figures = cost(rival, reports, mean_bytes)
    return Option(kind.long_strings, kind.needs_dictionary, str(rival.threshold), figures, None)


def _best(options: list[Option]) -> Option | None:
    costs = {option: option.cost for option in options if option.cost}
    small = {option: each for option, each in costs.items() if each.report_size <= _LARGE_REPORT}
    costs = small or costs
    enough = _AS_GOOD * min((each.holders or 0 for each in costs.values()), default=0)
    good = [option for option, each in costs.items() if (each.holders or 0) <= enough]
    return min(good, key=lambda option: costs[option].work, default=None)
