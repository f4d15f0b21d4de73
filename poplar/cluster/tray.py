"""Memory that the server shares with the driver, for one level's sketch shares."""

import mmap
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from poplar.crypto.core import U8
from poplar.crypto.shares import LEAF

_ELEMENTS = 5  # for each report: the first round, and the shares of (A, B)


def create(reports: int, directory: Path) -> int:
    """A new file with no name. It takes room only as it is written."""
    if sys.platform == "linux":
        descriptor = os.memfd_create("poplar")
    else:
        with tempfile.TemporaryFile(dir=directory) as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, max(reports, 1) * _ELEMENTS * LEAF.size)
    return descriptor


def view(descriptor: int) -> U8:
    return np.frombuffer(mmap.mmap(descriptor, 0), np.uint8)


def split(tray: U8, size: int) -> tuple[U8, U8]:
    """The places of a first round of `size` bytes, and of its shares of (A, B)."""
    return tray[:size], tray[size : size // 3 * _ELEMENTS]
