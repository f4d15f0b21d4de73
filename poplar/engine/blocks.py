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
from poplar.crypto.scheme import node_stride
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
    """Reports `start` to `start + count - 1` of a batch. Those before it fill `slot` places."""

    start: int
    count: int
    slot: int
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
    """Every block's nodes at one stride. Blocks past `budget` bytes lie in a file."""

    def __init__(
        self, blocks: Sequence[Block], width: int, budget: int | None, directory: Path | None
    ) -> None:
        self.stride = node_stride(width)
        self._memory: dict[int, U8] = {}
        ends = [block.slot + block.capacity for block in blocks]
        fitting = [end for end in ends if budget is None or end * self.stride <= budget]
        self._resident = max(fitting, default=0)
        self._file = ScratchFile(directory) if len(fitting) < len(ends) else None

    def suits(self, width: int) -> bool:
        """Whether a level's nodes fit, and fill enough of the stride to keep it."""
        return nodes_size(width) <= self.stride <= node_stride(width) * 3 // 2

    def _offset(self, block: Block) -> int:
        return (block.slot - self._resident) * self.stride

    def blank(self, block: Block, buffer: Buffer) -> Nodes:
        size = block.capacity * self.stride
        if block.slot >= self._resident:
            return Nodes(buffer.take(size), self.stride)
        self._memory[block.slot] = _pages(size)
        return Nodes(self._memory[block.slot], self.stride)

    def load(self, block: Block, buffer: Buffer) -> Nodes:
        if self._file is None or block.slot < self._resident:
            return Nodes(self._memory[block.slot], self.stride)
        memory = buffer.take(block.capacity * self.stride)
        return Nodes(self._file.read(self._offset(block), memory), self.stride)

    def save(self, block: Block, nodes: Nodes) -> None:
        if self._file is not None and block.slot >= self._resident:
            self._file.write(self._offset(block), nodes.memory)

    def release(self, block: Block) -> None:
        self._memory.pop(block.slot, None)

    def close(self) -> None:
        self._memory.clear()
        if self._file is not None:
            self._file.close()
