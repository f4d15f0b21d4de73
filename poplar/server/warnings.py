"""What a collector should know of a batch before it reads the result."""

import math
from fractions import Fraction

from poplar.store.batches import BatchRecord, State
from poplar.task.task import MAX_REJECTED, Task


def fragile(task: Task, reports: int) -> str | None:
    """Whether the minimum batch size would abort a batch before the limit on rejections does."""
    # A task with no limit is held to the usual one.
    share = task.max_rejected if task.max_rejected < 1 else MAX_REJECTED
    if reports - math.floor(share * reports) >= task.min_batch or reports < task.min_batch:
        return None
    bearable = reports - task.min_batch
    failing = f"more than {bearable:,} of them fail" if bearable else "one of them fails"
    safe = math.floor((task.min_batch - 1) / (1 - share)) + 1
    return (
        f"a batch of {reports:,} reports is aborted, and they are spent, if {failing} "
        f"verification; one of {safe:,} can bear {_percent(share)}"
    )


def lowered_threshold(task: Task, batch: BatchRecord) -> str | None:
    """Protocol 1 takes the threshold from the reports that are left after the drops."""
    if not batch.closed or batch.protocol != 1:
        return None
    whole, left = task.query.cutoff(batch.stop - batch.start), task.query.cutoff(batch.reports)
    if whole == left:
        return None
    return (
        f"the helper is of an earlier release, so the dropped reports lower the threshold from "
        f"{whole:,} to {left:,}"
    )


def too_many_drops(task: Task, batch: BatchRecord) -> str | None:
    """A helper that claims to open few reports could single them out, unless noise hides them."""
    total = batch.stop - batch.start
    if task.query.privacy or batch.dropped <= task.max_rejected * total:
        return None
    cause = (
        f"the helper did not open {batch.dropped:,} of {total:,} reports, and the limit is "
        f"{_percent(task.max_rejected)}"
    )
    lowered = lowered_threshold(task, batch)
    return f"{cause}; {lowered}" if lowered else cause


def of_batch(task: Task, batch: BatchRecord) -> list[str]:
    at_risk = batch.state in (State.RUNNING, State.DONE)
    found = fragile(task, batch.reports) if at_risk else None, lowered_threshold(task, batch)
    return [warning for warning in found if warning]


def _percent(share: Fraction) -> str:
    return f"{float(100 * share):g}%"
