"""The rules that each aggregator enforces for itself, whichever its role.

A collection is a sequence of steps, each of which ends when both shares of it are known. Before an
aggregator releases a message, it journals what the message depends on, so that a retry gets the
same bytes and a changed retry is refused, across restarts too. The records of step k:

    k/view    SHA-256 of the query, the verify key, the number of live reports and the candidates
    k/first   SHA-256 of the peer's first round
    k/share   SHA-256 of the peer's second round, the reports dropped, and our (noised) share
    k/peer    the peer's share

The candidates and the live reports follow from the records of the steps before. They are pinned all
the same: if an upgrade or a new verify key changed them, a second first round under the same masks
would name every client's prefix. `start` holds the journal's version and ties it to one query and
batch size, `abort` holds the cause of an abort, and `end` says that the helper has the last share.
"""

import hashlib
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn, Protocol

import numpy as np
from numpy.typing import NDArray

from poplar.crypto.aggparam import width
from poplar.crypto.core import exact
from poplar.engine.batch import Batch
from poplar.errors import AbortError, DecodeError, PoplarError, ProtocolError
from poplar.queries.query import Query
from poplar.queries.steps import Count, LevelSummary, Open, Outcome

_JOURNAL_VERSION = b"\x01"


@dataclass(frozen=True)
class Limits:
    min_batch: int = 0
    max_rejected: Fraction = Fraction(1)


_NO_LIMITS = Limits()


class Journal(Protocol):
    """One batch's records. Each key is written once."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None:
        """Returns once the record is durable."""


_SHARE_HEADER = struct.Struct(">32sQ")


@dataclass(frozen=True, repr=False)
class _Release:
    """Our share of a step, and what it rests on."""

    peer_digest: bytes
    dropped: NDArray[np.intp]
    share: bytes

    def encode(self) -> bytes:
        header = _SHARE_HEADER.pack(self.peer_digest, len(self.dropped))
        return header + self.dropped.astype(">u8").tobytes() + self.share

    @classmethod
    def decode(cls, record: bytes, reports: int) -> "_Release":
        with suppress(struct.error, ValueError, OverflowError):
            digest, count = _SHARE_HEADER.unpack_from(record)
            dropped = np.frombuffer(record, ">u8", count, _SHARE_HEADER.size)
            if (dropped < reports).all():
                share = record[_SHARE_HEADER.size + 8 * count :]
                return cls(digest, dropped.astype(np.intp), share)
        raise PoplarError("the journal is damaged: the record of a share is malformed")


@dataclass(repr=False)
class _Step:
    """The step in hand. `ask` is None after the last one."""

    number: int
    ask: Count | Open | None
    release: _Release | None
    first: bytes | None = None
    peer_first: bytes | None = None
    second: bytes | None = None
    peer_second: bytes | None = None


class Party:
    """What the leader and the helper have in common.

    `load` is called when reports are first needed, and again if a stale retry has spent them.
    """

    def __init__(
        self,
        query: Query,
        verify_key: bytes,
        reports: int,
        load: Callable[[], Batch],
        *,
        limits: Limits = _NO_LIMITS,
        journal: Journal | None = None,
    ) -> None:
        if reports < limits.min_batch:
            raise ProtocolError(
                f"the batch has {reports} reports, and the minimum is {limits.min_batch}"
            )
        query.check_batch(reports)
        self._scheme, self._limits, self._journal, self._load = query.scheme, limits, journal, load
        key_digest = hashlib.sha256(verify_key).digest()
        self._setting = query.fingerprint() + key_digest + reports.to_bytes(8, "big")
        self._search = query.search(reports, verify_key)
        self._live = np.ones(reports, np.bool_)
        self._alive = reports
        self._batch: Batch | None = None
        self._levels: list[LevelSummary] = []
        self._evaluations = 0
        self._found: Outcome | None = None
        self._abort_cause: str | None = None
        self._cancelled = False
        # Both shares of the step before, for the leader to send and the helper to recognise.
        self._previous_share = self._previous_peer = b""

        self._pin("start", _JOURNAL_VERSION + self._setting, "query, verify key or batch")
        if (cause := self._recall("abort")) is not None:
            raise AbortError(cause.decode())
        self._noise = query.noise(reports)
        try:
            self._enter(0, None)
            while (peer := self._recall(f"{self._step.number}/peer")) is not None:
                self._advance(peer)
        except BaseException:
            self.close()
            raise

    @property
    def level(self) -> int:
        ask = self._step.ask
        return ask.param.level if isinstance(ask, Count) else self._scheme.bits - 1

    @property
    def progress(self) -> float:
        """From 0 to 1, by levels."""
        step, batch = self._step, self._batch
        if not isinstance(step.ask, Count):
            return 1.0
        done = self._levels[-1].level + 1 if self._levels else 0
        fraction = 1.0 if step.first is not None else batch.fraction % 1 if batch else 0.0
        return (done + fraction * (step.ask.param.level + 1 - done)) / self._scheme.bits

    def cancel(self) -> None:
        """From any thread: stops the work in hand. The journal stays good."""
        self._cancelled = True
        if batch := self._batch:
            batch.cancel()
        if self._noise is not None:
            self._noise.close()

    def close(self) -> None:
        self.cancel()
        self._unload()

    def _unload(self) -> None:
        batch, self._batch = self._batch, None
        if batch is not None:
            batch.close()

    def _reports(self) -> Batch:
        if self._batch is None:
            self._batch = self._load()
            if len(self._batch.live) != len(self._live):
                self._unload()
                raise PoplarError("the stored reports are not as many as the batch was closed with")
            self._batch.exclude(np.flatnonzero(~self._live))
        if self._cancelled:
            raise PoplarError("the run was cancelled")
        return self._batch

    def _recall(self, key: str) -> bytes | None:
        return None if self._journal is None else self._journal.get(key)

    def _pin(self, key: str, value: bytes, name: str) -> None:
        """Makes a record durable, unless it is there. A different one is refused."""
        known = self._recall(key)
        if known is None and self._journal is not None:
            self._journal.put(key, value)
        elif known not in (None, value):
            raise ProtocolError(f"the {name} differs from the one that was answered before")

    def _digest(self, message: bytes) -> bytes:
        """Without a journal there is no restart, and retries are compared in memory."""
        return b"" if self._journal is None else hashlib.sha256(message).digest()

    def _require_running(self) -> None:
        if self._abort_cause is not None:
            raise AbortError(self._abort_cause)

    def _abort(self, cause: str) -> NoReturn:
        self._abort_cause = cause
        self._pin("abort", cause.encode(), "abort")
        raise AbortError(cause)

    def _view(self) -> bytes:
        """A digest of this step, equal on both sides if they agree on all that leads to it."""
        ask = self._step.ask
        if isinstance(ask, Count):
            asked = b"\x01" + ask.param.encode()
        else:
            asked = b"\x00" if ask is None else b"\x02" + b"".join(ask.leaves)
        return hashlib.sha256(self._setting + self._alive.to_bytes(8, "big") + asked).digest()

    def _enter(self, number: int, answer: Any) -> None:
        """Rule: each aggregator derives the next candidates itself, from the opened counts."""
        try:
            ask = self._search.send(answer)
        except StopIteration as end:
            ask, reports = None, len(self._live)
            rejected = reports - self._alive
            self._found = Outcome(end.value, reports, rejected, self._evaluations, self._levels)
            self._unload()
        except AbortError as error:
            self._abort(str(error))
        record = self._recall(f"{number}/share")
        release = None if record is None else _Release.decode(record, len(self._live))
        self._step = _Step(number, ask, release)
        self._pin(f"{number}/view", self._view(), "list of candidates")

    def _first_round(self, ask: Count) -> bytes:
        if self._step.first is None:
            self._step.first = self._reports().sketch(ask.param)
        return self._step.first

    def _second_round(self, ask: Count, peer_first: bytes) -> bytes:
        """Rule: one answer only, as two would expose the clients' correlated randomness."""
        step = self._step
        if step.second is None:
            self._scheme.codec(ask.param).check(peer_first, 3 * self._alive, "the first round")
            self._pin(f"{step.number}/first", self._digest(peer_first), "first round")
            self._first_round(ask)
            step.second, step.peer_first = self._reports().check(peer_first), peer_first
        elif peer_first != step.peer_first:
            raise ProtocolError("the first round differs from the one that was answered before")
        return step.second

    def _check_second(self, ask: Count, peer_second: bytes) -> None:
        self._scheme.codec(ask.param).check(peer_second, self._alive, "the second round")

    def _aggregate_share(self, ask: Count, peer_second: bytes) -> bytes:
        """Rule: one share only, as two would show dropped reports, or average out the noise."""
        step, digest = self._step, self._digest(peer_second)
        if step.release is not None and (
            step.release.peer_digest != digest.ljust(32, b"\0")
            or step.peer_second not in (None, peer_second)
        ):
            raise ProtocolError("the second round differs from the one that was answered before")
        if step.peer_second is None:
            batch = self._reports()
            share = batch.finish(batch.judge(peer_second))
            step.peer_second = peer_second
            if step.release is None:
                dropped = np.flatnonzero(self._live & ~batch.live)
                self._enforce_limits(self._alive - len(dropped), ask.param.level)
                if self._noise is not None:
                    codec = self._scheme.codec(ask.param)
                    noise = codec.encode(self._noise.take(width(ask.param)))
                    share = codec.add(share, noise).tobytes()
                self._release(_Release(digest.ljust(32, b"\0"), dropped, share))
        return self._share()

    def _payload_share(self, ask: Open) -> bytes:
        if self._step.release is None:
            share = self._reports().open(ask.leaves)
            self._release(_Release(bytes(32), np.empty(0, np.intp), share))
        return self._share()

    def _release(self, release: _Release) -> None:
        self._pin(f"{self._step.number}/share", release.encode(), "share")
        self._step.release = release

    def _released(self) -> _Release:
        if self._step.release is None:
            raise ProtocolError(f"step {self._step.number} is not finished")
        return self._step.release

    def _share(self) -> bytes:
        return self._released().share

    def _enforce_limits(self, alive: int, level: int) -> None:
        """Rule: no share is released for a batch that has shrunk too far."""
        limits, reports = self._limits, len(self._live)
        if alive < limits.min_batch:
            self._abort(
                f"only {alive} reports are left on level {level}, and the minimum batch size is "
                f"{limits.min_batch}"
            )
        if reports - alive > limits.max_rejected * reports:
            self._abort(
                f"{reports - alive} of {reports} reports were rejected by level {level}, and the "
                f"limit is {float(100 * limits.max_rejected):g}%"
            )

    def _check_share(self, peer_share: bytes) -> None:
        ask = self._step.ask
        if isinstance(ask, Count):
            self._scheme.codec(ask.param).check(peer_share, width(ask.param), "the peer's share")
        elif ask is not None:
            size = len(ask.leaves) * self._scheme.payload_size
            exact(peer_share, size, "the peer's payload share", DecodeError)

    def _advance(self, peer_share: bytes) -> None:
        """Ends the step with the peer's share, and enters the next."""
        step, release = self._step, self._released()
        self._check_share(peer_share)
        self._pin(f"{step.number}/peer", peer_share, "peer's share")
        if step.first is not None and step.peer_second is None:
            # A stale retry after a restart began this level again, and nothing will finish it.
            self._unload()
        self._previous_share, self._previous_peer = release.share, peer_share
        answer: list[Any]
        if isinstance(step.ask, Count):
            answer = self._open_counts(step.ask, release, peer_share)
        else:
            both = np.frombuffer(release.share, np.uint8) ^ np.frombuffer(peer_share, np.uint8)
            answer = [row.tobytes() for row in both.reshape(-1, self._scheme.payload_size)]
        self._enter(step.number + 1, answer)

    def _open_counts(self, ask: Count, release: _Release, peer_share: bytes) -> list[int]:
        """Rule: impossible counts abort. Children may outweigh a parent: one client can do that."""
        codec, level = self._scheme.codec(ask.param), ask.param.level
        counts = codec.decode_signed(codec.add(release.share, peer_share))
        self._evaluations += self._alive * len(counts)
        self._live[release.dropped] = False
        self._alive -= len(release.dropped)
        noise = self._noise
        error, excess = (0, 0) if noise is None else (noise.slack(1), noise.slack(len(counts)))
        if min(counts, default=0) < -error:
            self._abort(f"a count on level {level} is negative: the other aggregator is faulty")
        if sum(counts) > self._alive + excess or max(counts, default=0) > self._alive + error:
            self._abort(
                f"the counts on level {level} exceed the {self._alive} live reports: the other "
                "aggregator is faulty"
            )
        occupied = sum(count > error for count in counts)
        self._levels.append(LevelSummary(level, len(counts), occupied, self._alive))
        return counts
