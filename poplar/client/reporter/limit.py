"""Holds a person to the task's number of reports in each window."""

import math

from poplar.client.reporter.state import Counts, State
from poplar.task.task import Task

_REMEMBERED = 64  # windows. They are forgotten by their order of use, which no clock can hasten.


class Limit:
    """A report must fit both the window of its stamp, and the window by the device's own clock.

    The first count is what the noise covers. The second is beyond the reach of servers that lie
    about the time. A task without windows has one window that never ends.
    """

    def __init__(self, task: Task) -> None:
        self._every = task.windows.every if task.windows else math.inf
        self.most = task.per_client if task.windows or task.query.privacy else math.inf

    def window(self, time: float) -> int:
        return math.floor(time / self._every)

    def left(self, state: State, time: float, skew: float | None) -> float:
        """The reports that can still be made for this time. Without `skew`, at most so many."""
        own = dict(state.own).get(self.window(time), 0)
        stamped = 0 if skew is None else dict(state.stamped).get(self.window(time + skew), 0)
        return self.most - max(own, stamped)

    def spend(self, state: State, time: float, skew: float, reports: float = 1) -> None:
        if self.most < math.inf:
            state.own = _add(state.own, self.window(time), int(reports))
            state.stamped = _add(state.stamped, self.window(time + skew), int(reports))


def _add(counts: Counts, window: int, reports: int) -> Counts:
    others = [entry for entry in counts if entry[0] != window]
    return [*others, (window, dict(counts).get(window, 0) + reports)][-_REMEMBERED:]
