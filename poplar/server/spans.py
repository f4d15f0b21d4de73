"""Which windows make a batch. The leader chooses by this rule, and the helper holds it to it."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from poplar.queries import sizes
from poplar.store.ledger import Numbers
from poplar.task.task import Task
from poplar.task.windows import Span


class Spans:
    def __init__(self, task: Task) -> None:
        self._task = task
        self.needed = lru_cache(512)(self._needed)

    def _needed(self, windows: int) -> int | None:
        """The reports with which a batch of so many windows can bear its allowed rejections.

        If no batch can be so large, the most that one can have.
        """
        task, query = self._task, self._task.query_over(windows)
        if (smallest := sizes.smallest_batch(query, task.min_batch)) is None:
            return None
        sturdy = sizes.sturdy_batch(task.min_batch, task.max_rejected)
        return sizes.largest_batch(query, task.min_batch, max(smallest, sturdy))

    def choose(self, reports: Mapping[int, int]) -> Span | None:
        """The next batch, from the usable reports of each closed window, or None if they are few.

        It is one window, unless that is too small and joins the next. But more windows need more
        noise. If a window would do alone and not with those before it, they are left out. So are
        the oldest, where a fixed threshold cannot bear the noise of so many.
        """
        windows, first, total = sorted(reports), 0, 0
        most = bisect_left(range(1, len(windows) + 1), True, key=lambda n: self.needed(n) is None)
        for until, window in enumerate(windows, 1):
            total += reports[window]
            if until - first > most:
                first, total = first + 1, total - reports[windows[first]]
            if self._enough(total, until - first):
                return Span(windows[first], window + 1)
            if self._enough(reports[window], 1):
                return Span(window, window + 1)
        return None

    def _enough(self, reports: int, windows: int) -> bool:
        if reports < self._task.min_batch:
            return False
        needed = self.needed(windows)
        return needed is not None and reports >= needed


def tally(windows: Numbers) -> Counter[int]:
    return Counter(windows.tolist())
