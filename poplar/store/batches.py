"""What the store records of each batch, and the account of reports that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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

    Until a batch runs, `reports` is how many the leader proposes. A batch with `windows` takes up
    not its whole range but `window_reports` of it: all that are left from before its last window's
    end. Its members lie in `windows`, and fill `joined` of them.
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
    windows: tuple[_Whole, _Whole] | None = None
    window_reports: _Whole = 0
    joined: Annotated[int, Meta(ge=1)] = 1
    # Without windows: `began` by the helper's clock, if the result is to expire.
    helper_began: Annotated[float, Meta(ge=0)] | None = None
    expired: bool = False  # Its result is erased.

    @property
    def ended(self) -> bool:
        return self.state not in (State.CLOSING, State.RUNNING)

    @property
    def closed(self) -> bool:
        """Whether it has taken up its range for good."""
        return self.state not in (State.CLOSING, State.REFUSED)

    @property
    def taken(self) -> int:
        """Its members, and the reports that it drops."""
        return self.window_reports if self.windows else self.stop - self.start

    @property
    def dropped(self) -> int:
        return self.taken - self.reports


@dataclass(frozen=True)
class Account:
    """What has become of the acknowledged reports. The other five add up to `acknowledged`."""

    acknowledged: _Whole = 0
    counted: _Whole = 0
    rejected: _Whole = 0
    dropped: _Whole = 0
    waiting: _Whole = 0
    spent: _Whole = 0

    def with_batches(self, batches: Iterable[BatchRecord]) -> "Account":
        """This account, and the reports that these batches have taken up."""
        closed = [batch for batch in batches if batch.closed]

        def total(state: State) -> int:
            return sum(batch.reports for batch in closed if batch.state == state)

        rejected = sum(batch.rejected for batch in closed)
        return Account(
            acknowledged=self.acknowledged + sum(batch.taken for batch in closed),
            counted=self.counted + total(State.DONE) - rejected,
            rejected=self.rejected + rejected,
            dropped=self.dropped + sum(batch.dropped for batch in closed),
            waiting=self.waiting + total(State.RUNNING),
            spent=self.spent + total(State.ABORTED),
        )

    def with_the_rest(self, stored: int, dropped: int) -> "Account":
        """The account of all `stored` reports. Those that it lacks wait, but for `dropped`."""
        waiting = self.waiting + stored - self.acknowledged - dropped
        return replace(self, acknowledged=stored, dropped=self.dropped + dropped, waiting=waiting)
