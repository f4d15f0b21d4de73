"""What a collector should know of a batch before it reads the result."""

from fractions import Fraction

from poplar.queries import sizes
from poplar.store.batches import BatchRecord, State
from poplar.task.task import Task


def fragile(task: Task, reports: int) -> str | None:
    """Whether the minimum batch size would abort a batch before the limit on rejections does."""
    sturdy = sizes.sturdy_batch(task.min_batch, task.max_rejected)
    if not task.min_batch <= reports < sturdy:
        return None
    spare = reports - task.min_batch
    failing = f"more than {spare:,} of them fail" if spare else "one of them fails"
    return (
        f"a batch of {reports:,} reports is aborted, and they are spent, if {failing} "
        f"verification; one of {sturdy:,} can bear {_percent(sizes.bearable(task.max_rejected))}"
    )


def lowered_threshold(task: Task, batch: BatchRecord) -> str | None:
    """Protocol 1 takes the threshold from the reports that are left after the drops."""
    if not batch.closed or batch.protocol != 1:
        return None
    whole, left = task.query.cutoff(batch.taken), task.query.cutoff(batch.reports)
    if whole == left:
        return None
    return (
        f"the helper is of an earlier release, so the dropped reports lower the threshold from "
        f"{whole:,} to {left:,}"
    )


def too_many_drops(task: Task, batch: BatchRecord) -> str | None:
    """A helper that claims to open few reports could single them out, unless noise hides them."""
    total = batch.taken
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
