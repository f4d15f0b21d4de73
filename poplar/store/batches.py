"""What the store records of each batch, and the account of reports that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, TypeAlias

from msgspec import Meta

from poplar.protocol.terms import PROTOCOLS

_Whole: TypeAlias = Annotated[int, Meta(ge=0, lt=2**62)]


class State(StrEnum):
    CLOSING = "closing"
    RUNNING = "running"
    DONE = "done"
    ABORTED = "aborted"
    REFUSED = "refused"  # It used no report, and gives its range back.


@dataclass(frozen=True)
class BatchRecord:
    """A batch of `reports` reports, out of those numbered from `start` up to `stop`.

    Until a batch runs, `reports` is how many the leader proposes.
    """

    id: _Whole
    state: State
    start: _Whole
    stop: _Whole
    reports: _Whole
    began: Annotated[float, Meta(ge=0, lt=2**37)]  # POSIX time
    error: str | None = None
    acknowledged: bool = False  # A collector has seen how it ended.
    abort_unsent: bool = False  # The helper has yet to hear that it was aborted.
    drops_accepted: bool = False  # The collector wants it however many reports were dropped.
    rejected: _Whole = 0  # Known once it is done.
    # The parts of `protocol.terms.Terms`. No proposal has been sent while `protocol` is None.
    protocol: Annotated[int, Meta(ge=1, le=max(PROTOCOLS))] | None = None
    basis: _Whole | None = None
    closing: bytes = b""
    # The helper's number for it, if that is of an earlier batch whose closing the leader gave up.
    helper_id: _Whole | None = None
    # Once it has ended: the most bytes in a late retry of one of its steps.
    message_limit: _Whole = 0

    @property
    def ended(self) -> bool:
        return self.state not in (State.CLOSING, State.RUNNING)

    @property
    def closed(self) -> bool:
        """Whether it has taken up its range for good."""
        return self.state not in (State.CLOSING, State.REFUSED)

    @property
    def dropped(self) -> int:
        return self.stop - self.start - self.reports


@dataclass(frozen=True)
class Account:
    """What has become of the acknowledged reports. The other five add up to `acknowledged`."""

    acknowledged: int
    counted: int
    rejected: int
    dropped: int
    waiting: int
    spent: int

    @classmethod
    def of(cls, batches: Iterable[BatchRecord], stored: int, dropped_later: int) -> "Account":
        """`dropped_later` of the reports after the last closed batch will join none."""
        closed = [batch for batch in batches if batch.closed]

        def total(state: State) -> int:
            return sum(batch.reports for batch in closed if batch.state == state)

        rejected = sum(batch.rejected for batch in closed)
        later = stored - (closed[-1].stop if closed else 0)
        return cls(
            acknowledged=stored,
            counted=total(State.DONE) - rejected,
            rejected=rejected,
            dropped=sum(batch.dropped for batch in closed) + dropped_later,
            waiting=total(State.RUNNING) + later - dropped_later,
            spent=total(State.ABORTED),
        )
