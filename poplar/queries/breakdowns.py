"""Breakdowns: under each heavy string, the search goes on through the fields that follow it.

A text is searched as a string is. A number's buckets are all counted in one step. The next field is
then counted under the values that reached the threshold.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from poplar.queries import prefix_sets
from poplar.queries.encodings import Rows, Terminated
from poplar.queries.fields import TEXT, Field, Number
from poplar.queries.search import Found, Pruning, t_heavy_hitters
from poplar.queries.steps import Count, Hit, ordered


@dataclass(frozen=True)
class Stage:
    """The search through one field, which starts `start` bits into an index."""

    field: Field
    start: int
    stride: int

    @property
    def end(self) -> int:
        return self.start + 8 * self.field.size

    @property
    def lengths(self) -> list[int]:
        stride = 8 if isinstance(self.field, Number) else self.stride
        return prefix_sets.schedule(self.start, self.end, stride)

    @property
    def fanout(self) -> int:
        """The most candidates that a step has under one prefix."""
        return len(self.field.labels) if isinstance(self.field, Number) else 1 << self.stride

    @property
    def terminated(self) -> Terminated | None:
        return None if isinstance(self.field, Number) else TEXT

    def count(self, parents: Rows, pruning: Pruning) -> Generator[Count, list[Any], Found]:
        """The rows under these parents: every bucket, or the heavy texts."""
        if not isinstance(self.field, Number):
            return (yield from t_heavy_hitters(self.end, pruning, parents))
        buckets = prefix_sets.extend(parents, self.start, self.end, self.fanout)
        spends = prefix_sets.as_counts([pruning.final_spend(0)] * len(buckets))
        counts = yield prefix_sets.count(buckets, self.end, spends)
        return Found(buckets, prefix_sets.as_counts(counts), spends)

    def part(self, leaf: bytes, count: int) -> Hit:
        own = leaf[self.start // 8 :]
        if isinstance(self.field, Number):
            return Hit(self.field.labels[own[0]], count)
        return TEXT.hit(own, count)

    def with_parts(self, hit: Hit, parts: list[Hit]) -> Hit:
        if not isinstance(self.field, Number):
            return replace(hit, parts=tuple(ordered(parts)))
        counts = [part.count for part in parts]
        median, p95 = (self.field.quantile(counts, share) for share in (0.5, 0.95))
        return replace(hit, parts=tuple(parts), median=median, p95=p95)


def stages(fields: Sequence[Field], start: int, stride: int) -> tuple[Stage, ...]:
    made = []
    for field in fields:
        made.append(Stage(field, start, stride))
        start = made[-1].end
    return tuple(made)


def break_down(
    hits: list[Hit],
    leaves: Rows,
    todo: Sequence[tuple[Stage, Pruning]],
    error: Callable[[int], int | None],
) -> Generator[Count, list[Any], list[Hit]]:
    """Give each row its parts. `leaves` are the rows' prefixes. `error` goes by the spend."""
    if not todo or not hits:
        return hits
    (stage, pruning), *later = todo
    found = yield from stage.count(leaves, pruning)
    rows = zip(map(bytes, found.leaves), found.counts.tolist(), found.spends.tolist(), strict=True)
    parts = [replace(stage.part(leaf, count), error=error(spend)) for leaf, count, spend in rows]
    heavy = pruning.keep(found.counts, pruning.threshold)
    deeper = yield from break_down([parts[at] for at in heavy], found.leaves[heavy], later, error)
    for at, part in zip(heavy, deeper, strict=True):
        parts[at] = part
    under = defaultdict(list)
    for leaf, part in zip(found.leaves, parts, strict=True):
        under[bytes(leaf[: stage.start // 8])].append(part)
    return [
        stage.with_parts(hit, under[bytes(leaf)]) for hit, leaf in zip(hits, leaves, strict=True)
    ]
