"""The reports of a closed batch, as they lie in the store."""

import numpy as np
from numpy.typing import NDArray

from poplar.service.database import ID_SIZE
from poplar.service.records import Records

Rows = NDArray[np.uint8]


class ReportSource:
    """Any range can be read any number of times, from any thread, until the batch ends.

    `runs` has a row (start, stop) for each run of consecutive record numbers, in the batch's order.
    """

    def __init__(self, records: Records, runs: NDArray[np.int64], public_size: int) -> None:
        self.report_size = records.size
        self._records = records
        self._runs = runs
        self._ends = np.cumsum(runs[:, 1] - runs[:, 0])
        self._public_end = ID_SIZE + public_size

    def __len__(self) -> int:
        return int(self._ends[-1])

    def read(self, start: int, stop: int) -> tuple[Rows, Rows, Rows]:
        """The nonces, public shares and input shares at these positions, checked."""
        parts = []
        while start < stop:
            run = np.searchsorted(self._ends, start, side="right")
            end = min(stop, int(self._ends[run]))
            shift = int(self._runs[run, 1] - self._ends[run])
            parts.append(self._records.read(start + shift, end + shift))
            start = end
        parts = parts or [self._records.read(0, 0)]
        nonces, public, inputs = (
            np.concatenate([part[:, a:b] for part in parts])
            for a, b in ((0, ID_SIZE), (ID_SIZE, self._public_end), (self._public_end, None))
        )
        return nonces, public, inputs
