"""The reports of a closed batch, as they lie in the store."""

import numpy as np
from numpy.typing import NDArray

from poplar.store.records import Records
from poplar.task.dap import ID_SIZE

Rows = NDArray[np.uint8]

_SLAB = 1 << 20  # bytes that are read, checked and split while they are in the processor's cache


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

    def read(self, start: int, stop: int) -> tuple[Rows, Rows, Rows]:
        """The nonces, public shares and input shares at these positions, checked."""
        rows = stop - start
        nonces, public, inputs = (np.empty((rows, width), np.uint8) for width in self._widths)
        at = start
        while at < stop:
            run = np.searchsorted(self._ends, at, side="right")
            end = min(stop, int(self._ends[run]), at + max(_SLAB // self.report_size, 1))
            shift = int(self._runs[run, 1] - self._ends[run])
            records, place = (
                self._records.read(at + shift, end + shift),
                slice(at - start, end - start),
            )
            nonces[place] = records[:, :ID_SIZE]
            public[place] = records[:, ID_SIZE : ID_SIZE + public.shape[1]]
            inputs[place] = records[:, ID_SIZE + public.shape[1] :]
            at = end
        return nonces, public, inputs
