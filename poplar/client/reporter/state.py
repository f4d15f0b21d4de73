"""All that a Reporter keeps on the device, and its stored form.

That is a JSON document after a line with its CRC-32 in hex. Bytes are in Base 64, and times are
POSIX seconds by the device's own clock.
"""

from typing import TypeAlias

import msgspec
from msgspec import Struct

from poplar import _validation
from poplar.errors import DecodeError, PoplarError
from poplar.task import links

FORMAT = 1

Counts: TypeAlias = list[tuple[int, int]]  # (window, reports), the one used last at the end


class Value(Struct):
    """A value that waits to become a report. It is not encrypted."""

    time: float
    index: bytes
    payload: bytes

    def __repr__(self) -> str:
        return f"Value(time={self.time})"


class Sealed(Struct):
    """An encrypted report, which may have left the device."""

    time: float
    report: bytes


class Servers(Struct):
    """Each server's HpkeConfigList, and the seconds to add to the device's clock."""

    time: float
    leader: bytes
    helper: bytes
    skew: float


class State(Struct):
    """Reports are counted twice over: `stamped` by their stamps, `own` by the device's clock."""

    format: int = FORMAT
    consent: bool = True
    retired: float | None = None  # when the leader last said so
    servers: Servers | None = None
    values: list[Value] = []
    reports: list[Sealed] = []
    stamped: Counts = []
    own: Counts = []


class _Version(Struct):
    format: int


def encode(state: State) -> bytes:
    document = msgspec.json.encode(state)
    return f"{links.checksum(document)}\n".encode() + document


def decode(data: bytes) -> State:
    """Raises DecodeError for damage, and PoplarError for a format that must be left alone."""
    checksum, _, document = data.partition(b"\n")
    if checksum != links.checksum(document).encode():
        raise DecodeError("its checksum is wrong")
    if (version := _validation.decode(document, _Version, DecodeError).format) != FORMAT:
        raise PoplarError(f"the queue has format {version}, and this release reads format {FORMAT}")
    return _validation.decode(document, State, DecodeError)
