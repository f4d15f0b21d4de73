"""The window of each report that a store still holds, in memory."""

from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


class Calendar:
    """One thread at a time may add. `counts` is replaced and never changed, so all may read it."""

    def __init__(self, reports: Iterable[tuple[int, int]] = ()) -> None:
        self.counts: Counter[int] = Counter()
        self._numbers, self._windows = array("q"), array("q")
        self.add(reports)

    def add(self, reports: Iterable[tuple[int, int]]) -> None:
        """Each is a number, above all so far, and a window."""
        before = len(self._windows)
        for number, window in reports:
            self._numbers.append(number)
            self._windows.append(window)
        self.counts = self.counts + Counter(self._windows[before:])

    def between(self, first: int, until: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The numbers of the reports in these windows, ascending, and their windows."""
        numbers, windows = np.array(self._numbers, np.int64), np.array(self._windows, np.int64)
        inside = (first <= windows) & (windows < until)
        return numbers[inside], windows[inside]

    def numbered(self, start: int, stop: int) -> NDArray[np.int64]:
        """Those of the numbers from `start` up to `stop` that are still held."""
        numbers = self._numbers
        return np.array(numbers[bisect_left(numbers, start) : bisect_left(numbers, stop)], np.int64)

    def since(self, first: int) -> "Calendar":
        """A calendar without the windows before this one."""
        numbers, windows = self.between(first, 2**63 - 1)
        return Calendar(zip(numbers.tolist(), windows.tolist(), strict=True))
