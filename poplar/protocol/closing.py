"""The two messages that close a batch: the leader's proposal, and the helper's reply.

| Protocol        | Proposal                                          | Reply                    |
| --------------- | ------------------------------------------------- | ------------------------ |
| 1               | u64 stop, labels                                  | a bit for each label     |
| 2               | u64 stop, u64 basis, labels                       | u8 closed, the same bits |
| 2, with windows | u64 stop, u64 basis, u64 first, u64 until, labels | the same                 |

A report's label is its ID and then the SHA-256 of its public share.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from poplar.crypto.core import Flags
from poplar.errors import DecodeError
from poplar.protocol.terms import Terms

LABEL_SIZE = 16 + 32


@dataclass(frozen=True)
class Proposal:
    """The reports that the leader wants in a batch. It has forwarded `stop` reports, at least."""

    protocol: int
    stop: int
    basis: int | None
    labels: bytes = field(repr=False)
    windows: tuple[int, int] | None = None

    @property
    def reports(self) -> int:
        return len(self.labels) // LABEL_SIZE

    @property
    def reply_size(self) -> int:
        return (self.protocol == 2) + (self.reports + 7) // 8

    def encode(self) -> bytes:
        numbers = self.stop, self.basis, *(self.windows or ())
        return b"".join((*(n.to_bytes(8) for n in numbers if n is not None), self.labels))

    @classmethod
    def decode(cls, protocol: int, data: bytes, *, windows: bool = False) -> Self:
        if windows and protocol == 1:
            raise DecodeError("a task with windows takes protocol 2")
        header = 8 if protocol == 1 else 32 if windows else 16
        if len(data) % LABEL_SIZE != header:
            raise DecodeError("the list of reports is malformed")
        basis = None if protocol == 1 else int.from_bytes(data[8:16])
        span = (int.from_bytes(data[16:24]), int.from_bytes(data[24:32])) if windows else None
        if span and not span[0] < span[1] < 2**62:
            raise DecodeError("the windows of the batch are malformed")
        proposal = cls(protocol, int.from_bytes(data[:8]), basis, data[header:], span)
        if basis is not None and not proposal.reports <= basis <= proposal.stop:
            raise DecodeError("the basis is not between the listed and the forwarded reports")
        return proposal

    def encode_reply(self, closed: bool, held: Flags) -> bytes:
        """`held` marks the reports that the helper opened. Protocol 1 replies only if it closed."""
        return (bytes([closed]) if self.protocol == 2 else b"") + np.packbits(held).tobytes()

    def decode_reply(self, data: bytes) -> tuple[bool, Flags]:
        closed, bits = (data[:1], data[1:]) if self.protocol == 2 else (b"\1", data)
        held = np.unpackbits(np.frombuffer(bits, np.uint8)).view(np.bool_)
        if len(data) != self.reply_size or closed > b"\1" or held[self.reports :].any():
            raise DecodeError("the helper's list of reports is malformed")
        return closed == b"\1", held[: self.reports]

    def terms(self, task_id: bytes, batch_id: int, reply: bytes) -> Terms:
        """The terms of the batch that this reply closed. `batch_id` is the helper's number."""
        if self.protocol == 1:
            return Terms()
        digest = hashlib.sha256(b"poplar closing 2\0" + task_id + batch_id.to_bytes(8))
        digest.update(hashlib.sha256(self.encode()).digest() + reply)
        return Terms(self.protocol, self.basis, digest.digest())
