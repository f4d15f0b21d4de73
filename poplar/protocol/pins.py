"""Rule 3: an aggregator answers each step for one input only, across restarts too.

Before it releases a message, it pins in the journal what the message depends on. A retry then gets
the same bytes, and a changed retry is refused. The records of step k:

    k/view    SHA-256 of the query, the verify key, the terms, the live count and the candidates
    k/first   SHA-256 of the peer's first round
    k/share   SHA-256 of the peer's last word on the reports, those that failed, and our share
    k/peer    the peer's share

The candidates and the live reports follow from the records of the steps before. They are pinned all
the same: if an upgrade or a new verify key changed them, another first round under the same masks
would name every client's prefix. `start` ties the journal to one protocol, query and batch, `abort`
holds the cause of an abort, and `end` says that the helper has the last share.
"""

import hashlib
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from poplar.engine.batch import Positions
from poplar.errors import PoplarError, ProtocolError

NO_DIGEST = bytes(32)
_RELEASE_HEADER = struct.Struct(">32sQ")


class Journal(Protocol):
    """One batch's records. Each key is written once."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None:
        """The record is durable before the role's next message leaves."""

    def start_commit(self) -> None:
        """A hint: long work follows, during which the records so far can reach the disk."""


class ChangedInputError(ProtocolError):
    def __init__(self, name: str) -> None:
        super().__init__(f"the {name} differs from the one that was answered before")


class Pins:
    """A party's journal. Without one there is no restart, and retries are compared in memory."""

    def __init__(self, journal: Journal | None) -> None:
        self._journal = journal

    def recall(self, key: str) -> bytes | None:
        return None if self._journal is None else self._journal.get(key)

    def pin(self, key: str, value: bytes, name: str) -> None:
        """Makes a record durable, unless it is there. A different one is refused."""
        known = self.recall(key)
        if known is None and self._journal is not None:
            self._journal.put(key, value)
        elif known not in (None, value):
            raise ChangedInputError(name)

    def start_commit(self) -> None:
        if self._journal is not None:
            self._journal.start_commit()

    def digest(self, message: bytes) -> bytes:
        return NO_DIGEST if self._journal is None else hashlib.sha256(message).digest()


@dataclass(frozen=True, repr=False)
class Release:
    """Our share of a step, with its noise, and what it rests on."""

    peer_digest: bytes
    failed: Positions
    share: bytes

    def encode(self) -> bytes:
        header = _RELEASE_HEADER.pack(self.peer_digest, len(self.failed))
        return header + self.failed.astype(">u8").tobytes() + self.share

    @classmethod
    def decode(cls, record: bytes, reports: int) -> "Release":
        with suppress(struct.error, ValueError, OverflowError):
            digest, count = _RELEASE_HEADER.unpack_from(record)
            failed = np.frombuffer(record, ">u8", count, _RELEASE_HEADER.size)
            if (failed < reports).all():
                share = record[_RELEASE_HEADER.size + 8 * count :]
                return cls(digest, failed.astype(np.intp), share)
        raise PoplarError("the journal is damaged: the record of a share is malformed")
