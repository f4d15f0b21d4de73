"""The reports of a closed batch, as they lie in the store."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from poplar.store.records import Records
from poplar.task.dap import ID_SIZE

Rows = NDArray[np.uint8]

_SLAB = 1 << 20  # bytes that are read, checked and split while they are in the processor's cache


@dataclass(frozen=True, repr=False)
class Unchecked:
    """Records as they were read. Any machine can check them, even one without the files."""

    records: Records
    numbers: NDArray[np.int64]
    rows: Rows
    public_size: int

    def check(self) -> list[Rows]:
        """Views of the nonces, the public shares and the input shares."""
        contents = self.records.contents(self.rows, self.numbers)
        return np.split(contents, [ID_SIZE, ID_SIZE + self.public_size], axis=1)


class ReportSource:
    """Any range can be read any number of times, from any thread, until the batch ends.

    `runs` has a row (start, stop) for each run of consecutive record numbers, in the batch's order.
    """

    def __init__(self, records: Records, runs: NDArray[np.int64], public_size: int) -> None:
        self.report_size = records.size
        self._records = records
        self._runs = runs
        self._ends = np.cumsum(runs[:, 1] - runs[:, 0])
        self._widths = ID_SIZE, public_size, records.content_size - ID_SIZE - public_size

    def __len__(self) -> int:
        return int(self._ends[-1])

    def fetch(self, start: int, stop: int) -> Unchecked:
        """The records at these positions, with no pass over their bytes but the read."""
        rows = np.empty((stop - start, self.report_size), np.uint8)
        numbers = np.arange(start, stop)
        for place, first in self._pieces(start, stop):
            self._records.fill(rows[place], first)
            numbers[place] += first - numbers[place.start]
        return Unchecked(self._records, numbers, rows, self._widths[1])

    def read(self, start: int, stop: int) -> tuple[Rows, Rows, Rows]:
        """The nonces, public shares and input shares at these positions, checked."""
        rows = stop - start
        nonces, public, inputs = (np.empty((rows, width), np.uint8) for width in self._widths)
        step = max(_SLAB // self.report_size, 1)
        for at in range(0, rows, step):
            place = slice(at, at + step)
            slab = self.fetch(start + at, min(start + at + step, stop))
            nonces[place], public[place], inputs[place] = slab.check()
        return nonces, public, inputs

    def uncache(self, start: int, stop: int) -> None:
        """These are loaded, so their memory can go to the batch's own copy of them."""
        for place, first in self._pieces(start, stop):
            self._records.uncache(first, first + place.stop - place.start)

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[slice, int]]:
        """Each run of records at these positions: its place among them, and its first number."""
        at = start
        while at < stop:
            run = np.searchsorted(self._ends, at, side="right")
            end = min(stop, int(self._ends[run]))
            yield slice(at - start, end - start), at + int(self._runs[run, 1] - self._ends[run])
            at = end
