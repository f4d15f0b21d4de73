"""One aggregator's part in a collection, whichever its role.

A collection is a sequence of steps, each of which ends when both shares of it are known. `step.py`
has a step's states, and `rules.py` the rules that are enforced on the way.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from poplar.crypto.aggparam import width
from poplar.crypto.core import exact
from poplar.engine.batch import Batch, Positions
from poplar.errors import AbortError, DecodeError, PoplarError, ProtocolError
from poplar.protocol import rules
from poplar.protocol.messages import HEADER_SIZE, VIEW_SIZE, decode_failures
from poplar.protocol.pins import NO_DIGEST, ChangedInputError, Journal, Pins, Release
from poplar.protocol.rules import Limits
from poplar.protocol.step import Move, State, Step
from poplar.protocol.terms import Terms
from poplar.queries.query import Query
from poplar.queries.steps import Count, LevelSummary, Open, Outcome


class Party:
    """Runs the query's search, and makes each step's rounds and share under the rules.

    `load` is called when reports are first needed, and again if a stale retry has spent them.
    """

    def __init__(
        self,
        query: Query,
        verify_key: bytes,
        reports: int,
        load: Callable[[], Batch],
        terms: Terms,
        limits: Limits,
        journal: Journal | None,
    ) -> None:
        if reports < limits.min_batch:
            raise ProtocolError(
                f"the batch has {reports} reports, and the minimum is {limits.min_batch}"
            )
        basis = terms.basis or reports
        query.check_batch(basis)
        self.terms = terms
        self.outcome: Outcome | None = None
        # Both shares of the step before, for the leader to send and the helper to recognise.
        self.previous_share = self.previous_peer_share = b""
        # No message of this step, or retry of an earlier one, has more bytes.
        self.message_limit = 0
        # Whether the reports are loaded, and so have taken the disk space that they need.
        self.loaded = False
        self._scheme, self._limits, self._load = query.scheme, limits, load
        self._pins = Pins(journal)
        key_digest = hashlib.sha256(verify_key).digest()
        self._setting = query.fingerprint() + key_digest + terms.encode(reports)
        self._search = query.search(basis, verify_key)
        self._live = np.ones(reports, np.bool_)
        self._live_count = reports
        self._batch: Batch | None = None
        self._levels: list[LevelSummary] = []
        self._evaluations = 0
        self._blank: int | None = None
        self._too_long: int | None = None
        self._abort_cause: str | None = None
        self._cancelled = False

        start = bytes([terms.protocol]) + self._setting
        self._pins.pin("start", start, "protocol, query, verify key or batch")
        if (cause := self._pins.recall("abort")) is not None:
            raise AbortError(cause.decode())
        self._ended = self._pins.recall("end") is not None
        self._noise = query.noise(basis)
        try:
            self._enter(0, None)
            while (peer_share := self._pins.recall(f"{self.step.number}/peer")) is not None:
                self.advance(peer_share)
        except BaseException:
            self.close()
            raise

    # Progress and life.

    @property
    def level(self) -> int:
        ask = self.step.ask
        return ask.param.level if isinstance(ask, Count) else self._scheme.bits - 1

    @property
    def progress(self) -> float:
        """From 0 to 1, by levels."""
        step, batch = self.step, self._batch
        if not isinstance(step.ask, Count):
            return 1.0
        done = self._levels[-1].level + 1 if self._levels else 0
        sketching = step.state is State.ENTERED
        fraction = (batch.fraction % 1 if batch else 0.0) if sketching else 1.0
        return (done + fraction * (step.ask.param.level + 1 - done)) / self._scheme.bits

    @property
    def ended(self) -> bool:
        """Whether the peer is known to have the last share."""
        return self._ended and self.outcome is not None

    def end(self) -> None:
        self._pins.pin("end", b"", "end")
        self._ended = True

    def require_running(self) -> None:
        if self._abort_cause is not None:
            raise AbortError(self._abort_cause)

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

    # The moves of a step. Each may be repeated.

    def first_round(self, ask: Count) -> bytes:
        step = self.step

        def sketch() -> bytes:
            # The view is pinned, so no retry or restart can lead to another random vector.
            label = b"poplar sketch 2\0" + step.number.to_bytes(4)
            seed = hashlib.sha256(label + step.view).digest() if self.terms.protocol == 2 else None
            self._pins.start_commit()
            first = self._reports().sketch(ask.param, seed)
            self.loaded = True
            return first

        return step.make(Move.SKETCH, b"", sketch)

    def second_round(self, ask: Count, peer_first: bytes) -> bytes:
        """One answer only, as two would expose the clients' correlated randomness."""
        self._pin_first_round(ask, peer_first)
        return self.step.make(Move.CHECK, peer_first, lambda: self._reports().check(peer_first))

    def verify(self, ask: Count, peer_first: bytes, peer_second: bytes) -> Release:
        """`second_round` and `judge` in one pass over the reports, if our round is not sent."""
        self._pin_first_round(ask, peer_first)
        self.step.make(Move.CHECK, peer_first, bytes)
        failures = partial(self._reports().verify, peer_first)
        return self._finish(ask, Move.JUDGE, peer_second, failures)

    def judge(self, ask: Count, peer_second: bytes) -> Release:
        """Our share, without the reports whose two second rounds do not cancel."""
        return self._finish(ask, Move.JUDGE, peer_second, self._reports().judge)

    def accept(self, ask: Count, failures: bytes) -> Release:
        """Our share, without the reports that the helper lists."""
        failed = decode_failures(failures, self._live)
        return self._finish(ask, Move.ACCEPT, failures, lambda _: failed)

    def payload_share(self, ask: Open) -> bytes:
        def open_leaves() -> bytes:
            if self.step.release is None:
                share = self._reports().open(ask.leaves)
                self._release(Release(NO_DIGEST, np.empty(0, np.intp), share))
            return self._released().share

        return self.step.make(Move.OPEN, b"", open_leaves)

    def advance(self, peer_share: bytes) -> None:
        """Ends the step with the peer's share, and enters the next."""
        step, release = self.step, self._released()
        self.check_share(peer_share)
        self._pins.pin(f"{step.number}/peer", peer_share, "peer's share")
        if step.state in (State.SKETCHED, State.CHECKED):
            # A stale retry after a restart began this level again, and nothing will finish it.
            self._unload()
        self.previous_share, self.previous_peer_share = release.share, peer_share
        answer: list[Any]
        if isinstance(step.ask, Count):
            answer = self._open_counts(step.ask, release, peer_share)
        else:
            both = np.frombuffer(release.share, np.uint8) ^ np.frombuffer(peer_share, np.uint8)
            answer = [row.tobytes() for row in both.reshape(-1, self._scheme.payload_size)]
        self._enter(step.number + 1, answer)

    # A role checks all parts of a message before it acts on any.

    def check_second_round(self, ask: Count, peer_second: bytes) -> None:
        self._scheme.codec(ask.param).check(peer_second, self._live_count, "the second round")

    def check_share(self, peer_share: bytes) -> None:
        ask = self.step.ask
        if isinstance(ask, Count):
            self._scheme.codec(ask.param).check(peer_share, width(ask.param), "the peer's share")
        elif ask is not None:
            size = len(ask.leaves) * self._scheme.payload_size
            exact(peer_share, size, "the peer's payload share", DecodeError)

    def _enter(self, number: int, answer: Any) -> None:
        """Rule 1: the next candidates come from our own search, fed with the opened counts."""
        ask: Count | Open | None
        with self._aborting():
            try:
                ask = self._search.send(answer)
            except StopIteration as end:
                ask, reports = None, len(self._live)
                rejected = reports - self._live_count
                work, blanks = (self._evaluations, self._levels), (self._blank, self._too_long)
                self.outcome = Outcome(end.value, reports, rejected, *work, *blanks)
                self._unload()
        record = self._pins.recall(f"{number}/share")
        release = None if record is None else Release.decode(record, len(self._live))
        self.step = Step(number, ask, self._view(ask), release)
        self.message_limit = max(self.message_limit, HEADER_SIZE + VIEW_SIZE + self._size(ask))
        self._pins.pin(f"{number}/view", self.step.view, "list of candidates")

    def _view(self, ask: Count | Open | None) -> bytes:
        """A digest of a step, equal on both sides if they agree on all that leads to it."""
        if isinstance(ask, Count):
            asked = b"\x01" + ask.param.encode()
        else:
            asked = b"\x00" if ask is None else b"\x02" + b"".join(ask.leaves)
        return hashlib.sha256(self._setting + self._live_count.to_bytes(8) + asked).digest()

    def _size(self, ask: Count | Open | None) -> int:
        """The bytes in one aggregator's rounds and share of a step."""
        if isinstance(ask, Count):
            rounds = (self.terms.first_round_elements + 1) * self._live_count
            return (rounds + width(ask.param)) * self._scheme.codec(ask.param).size
        return 0 if ask is None else len(ask.leaves) * self._scheme.payload_size

    def _pin_first_round(self, ask: Count, peer_first: bytes) -> None:
        step = self.step
        if step.state in (State.ENTERED, State.SKETCHED):
            elements = self.terms.first_round_elements * self._live_count
            self._scheme.codec(ask.param).check(peer_first, elements, "the first round")
            self._pins.pin(f"{step.number}/first", self._pins.digest(peer_first), "first round")
            self.first_round(ask)

    def _finish(
        self, ask: Count, move: Move, given: bytes, failures: Callable[[bytes], Positions]
    ) -> Release:
        """One share only, as two would show the failed reports' votes, or average out the noise."""
        step = self.step

        def finish() -> bytes:
            digest = self._pins.digest(given)
            if step.release is not None and step.release.peer_digest != digest:
                raise ChangedInputError(move.value)
            failed = failures(given)
            share = self._reports().finish(failed)
            if step.release is None:
                with self._aborting():
                    live = self._live_count - len(failed)
                    rules.check_limits(self._limits, len(self._live), live, ask.param.level)
                self._release(Release(digest, failed, self._with_noise(ask, share)))
            return self._released().share

        step.make(move, given, finish)
        return self._released()

    def _with_noise(self, ask: Count, share: bytes) -> bytes:
        if self._noise is None:
            return share
        codec = self._scheme.codec(ask.param)
        return codec.add(share, codec.encode(self._noise.draw(ask.spends))).tobytes()

    def _release(self, release: Release) -> None:
        self._pins.pin(f"{self.step.number}/share", release.encode(), "share")
        self.step.release = release

    def _released(self) -> Release:
        if self.step.release is None:
            raise ProtocolError(f"step {self.step.number} is not finished")
        return self.step.release

    def _open_counts(self, ask: Count, release: Release, peer_share: bytes) -> list[int]:
        codec, level = self._scheme.codec(ask.param), ask.param.level
        counts = codec.decode_signed(codec.add(release.share, peer_share))
        self._evaluations += self._live_count * len(counts)
        # Rule 4: nothing ever marks a report as live again, and a reloaded batch excludes these.
        self._live[release.failed] = False
        self._live_count -= len(release.failed)
        errors, excess = self._noise.limits(ask.spends) if self._noise else ([0] * len(counts), 0)
        with self._aborting():
            rules.check_counts(counts, self._live_count, level, errors, excess)
            if ask.blank:
                self._blank = sum(counts[at] for at in ask.blank)
                if self._noise is None:
                    rules.check_blanks(self._limits, self._live_count, self._blank)
        if ask.too_long:
            self._too_long = sum(counts[at] for at in ask.too_long)
        occupied = sum(count > error for count, error in zip(counts, errors, strict=True))
        self._levels.append(LevelSummary(level, len(counts), occupied, self._live_count))
        return counts

    @contextmanager
    def _aborting(self) -> Iterator[None]:
        """An AbortError within the block ends the collection for good."""
        try:
            yield
        except AbortError as error:
            self._abort_cause = str(error)
            self._pins.pin("abort", self._abort_cause.encode(), "abort")
            raise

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

    def _unload(self) -> None:
        batch, self._batch, self.loaded = self._batch, None, False
        if batch is not None:
            batch.close()
