"""Where a batch's blocks lie: their rows in a file, and their nodes in memory or in a file."""

import errno
import mmap
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import finalize

import numpy as np

from poplar.crypto.core import U8
from poplar.crypto.kernel import Nodes, aligned, capacity_for, nodes_size
from poplar.crypto.scheme import node_spacing
from poplar.errors import ResourceError

_HUGE_PAGE = 2**21


class ScratchFile:
    """A file with no name, so that no way of ending the process leaves shares behind."""

    def __init__(self, directory: Path | None) -> None:
        self._directory = directory or Path(tempfile.gettempdir())
        try:
            self._file = tempfile.TemporaryFile(dir=self._directory, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        self.close = finalize(self, self._file.close)

    def _failure(self, error: OSError) -> ResourceError:
        return ResourceError(f"cannot keep scratch files in {self._directory}: {error.strerror}")

    def write(self, offset: int, data: U8) -> None:
        try:
            done = 0
            while done < len(data):
                done += os.pwrite(self._file.fileno(), data[done:].data, offset + done)
        except OSError as error:
            raise self._failure(error) from error

    def read(self, offset: int, into: U8) -> U8:
        try:
            done = 0
            while done < len(into):
                count = os.preadv(self._file.fileno(), [into[done:].data], offset + done)
                if count == 0:
                    raise OSError(errno.EIO, "a file ends too early")
                done += count
        except OSError as error:
            raise self._failure(error) from error
        return into


class Buffer:
    """Memory that one thread uses again and again, to spare it the page faults."""

    def __init__(self) -> None:
        self._memory = aligned(0)

    def take(self, size: int) -> U8:
        if size > len(self._memory):
            self._memory = aligned(size)
        return self._memory[:size]


@dataclass(frozen=True, repr=False)
class Block:
    """Reports `start` to `start + count - 1` of a batch.

    A block is padded to its capacity, so `padded_start` is the sum of the earlier capacities.
    """

    start: int
    count: int
    padded_start: int
    heads: U8

    @property
    def capacity(self) -> int:
        return capacity_for(self.count)


def _pages(size: int) -> U8:
    """Memory straight from the operating system, which gets it back at once when it is freed."""
    if size < 2**20:
        return aligned(size)
    try:
        memory = mmap.mmap(-1, size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError from error
    pages = np.frombuffer(memory, np.uint8)
    start = -pages.ctypes.data % _HUGE_PAGE
    with suppress(AttributeError, OSError):  # Huge pages are a Linux option.
        memory.madvise(mmap.MADV_HUGEPAGE, start, size)
    return pages[start : start + size]


class NodeStore:
    """Every block's nodes, `spacing` bytes to a report. Blocks past `budget` bytes lie in a file.

    Its methods take a range of one block's reports, so that only those pass through a buffer.
    """

    def __init__(
        self, blocks: Sequence[Block], width: int, budget: int | None, directory: Path | None
    ) -> None:
        self.spacing = node_spacing(width)
        self._memory: dict[int, U8] = {}
        ends = [block.padded_start + block.capacity for block in blocks]
        fitting = [end for end in ends if budget is None or end * self.spacing <= budget]
        self.resident = max(fitting, default=0)  # the reports in memory, with their padding
        self._file = ScratchFile(directory) if len(fitting) < len(ends) else None

    def suits(self, width: int, budget: int | None) -> bool:
        """Whether `width` nodes fit without wasting much, and the store is within the budget."""
        within = budget is None or self.resident * self.spacing <= budget
        return within and nodes_size(width) <= self.spacing <= node_spacing(width) * 3 // 2

    def in_file(self, block: Block) -> bool:
        return block.padded_start >= self.resident

    def _offset(self, block: Block, start: int) -> int:
        return (block.padded_start + start - self.resident) * self.spacing

    def room(self, block: Block, start: int, count: int, buffer: Buffer) -> Nodes:
        """Where to write these reports' nodes, before `save`."""
        if self.in_file(block):
            return Nodes(buffer.take(count * self.spacing), self.spacing)
        if block.start not in self._memory:
            self._memory[block.start] = _pages(block.capacity * self.spacing)
        return Nodes(self._memory[block.start][start * self.spacing :], self.spacing)

    def load(self, block: Block, start: int, count: int, buffer: Buffer) -> Nodes:
        nodes = self.room(block, start, count, buffer)
        if self._file is not None and self.in_file(block):
            self._file.read(self._offset(block, start), nodes.memory)
        return nodes

    def save(self, block: Block, start: int, nodes: Nodes) -> None:
        if self._file is not None and self.in_file(block):
            self._file.write(self._offset(block, start), nodes.memory)

    def release(self, block: Block) -> None:
        self._memory.pop(block.start, None)

    def close(self) -> None:
        self._memory.clear()
        if self._file is not None:
            self._file.close()
