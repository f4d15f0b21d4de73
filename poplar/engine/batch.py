"""One aggregator's side of a fixed, ordered set of reports, level by level."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poplar.crypto import core
from poplar.crypto.aggparam import AggParam, require_order
from poplar.crypto.core import U8, Flags
from poplar.crypto.kernel import Kernel, Mode, capacity_for
from poplar.crypto.scheme import NONCE_SIZE, Kind, Scheme
from poplar.crypto.shares import Codec
from poplar.engine.sweep import Sweeper
from poplar.errors import ProtocolError, ResourceError

MAX_THREADS = 1024

Positions: TypeAlias = NDArray[np.intp]  # of reports in a batch, ascending


class Batch(Protocol):
    """Each level is `sketch`, `check`, `judge` and `finish`, in that order, over the live reports.

    A ProtocolError or DecodeError leaves the batch as it was. Any other error ends it.
    """

    @property
    def live(self) -> Flags:
        """For each report, whether it has passed every level so far."""

    @property
    def fraction(self) -> float:
        """How much of the latest sketch is done."""

    def exclude(self, positions: ArrayLike) -> None:
        """Before the first sketch: leave out reports that failed before a restart."""

    def sketch(self, param: AggParam, seed: bytes | None = None) -> bytes:
        """The first-round verifier shares, for any sorted prefixes below the last level sketched.

        Without a seed they are the draft's: three elements for each report. With a seed of 32
        bytes, all reports get one common challenge, and each has one element: its share of Z.
        Never sketch a report twice on one level with different challenges, even in another batch.
        """

    def check(self, peer_first: bytes) -> bytes:
        """The second-round verifier shares."""

    def judge(self, peer_second: bytes) -> Positions:
        """The live reports whose second-round shares do not cancel. It changes nothing."""

    def verify(self, peer_first: bytes, peer_second: bytes) -> Positions:
        """`check` and then `judge`, for a side that does not send its second round."""

    def finish(self, failed: Positions) -> bytes:
        """Drops these live reports for good, and returns the others' aggregate share."""

    def open(self, leaves: Sequence[bytes]) -> bytes:
        """The XOR share of the payload at each leaf, joined."""

    def cancel(self) -> None:
        """From any thread: makes the running call and all later ones fail."""

    def close(self) -> None:
        """Frees the memory and the files."""


@dataclass(repr=False)
class _Level:
    param: AggParam
    codec: Codec
    common: bool  # whether all reports had one challenge
    total: U8
    first: bytes
    correlations: U8
    second: bytes | None = None


class LocalBatch:
    """A Batch on this machine. The caller adds only well-formed reports, and each one once."""

    def __init__(
        self,
        scheme: Scheme,
        agg_id: int,
        verify_key: bytes,
        ctx: bytes,
        *,
        threads: int = 1,
        memory: int | None = None,
        directory: Path | None = None,
    ) -> None:
        self._scheme, self._kernel = scheme, Kernel(scheme, agg_id, verify_key, ctx)
        self._threads = core.integer(threads, 1, MAX_THREADS, "threads")
        if memory is not None:
            memory = core.integer(memory, 0, 2**63, "memory")
        self._sweeper = Sweeper(self._kernel, self._threads, memory, directory)
        self.chunk = self._sweeper.block_size
        self._widths = (NONCE_SIZE, scheme.public_share_size, scheme.input_share_size)
        self._waiting: list[U8] = []
        self._waiting_count = 0
        self._live: Flags | None = None
        self._last: AggParam | None = None
        self._level: _Level | None = None

    def add(self, nonces: U8, public: U8, inputs: U8) -> None:
        """Adds reports, one to a row. Multiples of `chunk` rows are stored without a copy."""
        if self._live is not None:
            raise ProtocolError("reports cannot join a batch once its first level has begun")
        count = len(core.table(nonces, None, NONCE_SIZE, "nonces"))
        parts = [
            core.table(part, count, width, "shares")
            for part, width in zip((nonces, public, inputs), self._widths, strict=True)
        ]
        with self._working():
            done = 0
            while done < count:
                held = self._waiting_count
                taken = min(self.chunk - held, count - done)
                rows = [part[done : done + taken] for part in parts]
                done += taken
                if taken < self.chunk:
                    if not self._waiting:
                        self._waiting = [np.empty((self.chunk, w), np.uint8) for w in self._widths]
                    for waiting, part in zip(self._waiting, rows, strict=True):
                        waiting[held : held + taken] = part
                    rows = self._waiting
                self._waiting_count = (held + taken) % self.chunk
                if not self._waiting_count:
                    self._sweeper.append(*rows)

    def seal(self) -> None:
        """Stores the last reports, in one block for each thread, so that all have work."""
        with self._working():
            count, self._waiting_count = self._waiting_count, 0
            size = capacity_for(count // self._threads + 1)
            for start in range(0, count, size):
                end = min(start + size, count)
                self._sweeper.append(*(part[start:end] for part in self._waiting))
            self._waiting = []
            self._sweeper.seal()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Work that has been cut short leaves some reports a level ahead, so none may follow."""
        if self._sweeper.cancelled.is_set():
            raise ResourceError("this batch was closed or interrupted, and cannot go on")
        try:
            yield
        except MemoryError:
            self.cancel()
            raise ResourceError(
                "out of memory: set a memory limit, or use fewer reports or candidates"
            ) from None
        except BaseException:
            self.cancel()
            raise

    @property
    def live(self) -> Flags:
        if self._live is None:
            return np.ones(self._sweeper.reports + self._waiting_count, np.bool_)
        return self._live

    @property
    def fraction(self) -> float:
        return min(self._sweeper.swept / max(self._sweeper.reports, 1), 1.0)

    def _start(self) -> Flags:
        if self._live is None:
            self.seal()
            self._live = self.live
        return self._live

    def exclude(self, positions: ArrayLike) -> None:
        if self._last is not None:
            raise ProtocolError("reports can be excluded only before the first level")
        self._start()[np.asarray(positions, np.intp)] = False

    def sketch(self, param: AggParam, seed: bytes | None = None) -> bytes:
        codec = self._scheme.codec(param)
        if self._last is not None and param.level <= self._last.level:
            raise ProtocolError(f"level {param.level} cannot follow level {self._last.level}")
        self._require_idle()
        require_order(param)
        challenge = None if seed is None else self._kernel.challenge(param, seed)
        live = self._start()
        with self._working():
            total, first, correlations = self._sweeper.sweep(Mode.SKETCH, param, live, challenge)
            level = _Level(param, codec, seed is not None, total, first.tobytes(), correlations)
            self._last, self._level = param, level
            return level.first

    def _require_idle(self) -> None:
        if self._level is not None:
            raise ProtocolError(f"level {self._level.param.level} is not finished")

    def _sketched_level(self) -> _Level:
        if self._level is None or self._level.second is not None:
            raise ProtocolError("check() comes once on each level, after sketch()")
        return self._level

    def check(self, peer_first: bytes) -> bytes:
        level, agg_id = self._sketched_level(), self._kernel.agg_id
        codec, own = level.codec, level.first
        peer = codec.check(peer_first, len(own) // codec.size, "the peer's first round")
        with self._working():
            if level.common:
                level.second = codec.second_round_common(agg_id, own, peer, level.correlations)
            else:
                level.second = codec.second_round(agg_id, codec.add(own, peer), level.correlations)
        return level.second

    def _checked_level(self) -> tuple[_Level, bytes]:
        if self._level is None or self._level.second is None:
            raise ProtocolError("finish() comes once on each level, after check()")
        return self._level, self._level.second

    def judge(self, peer_second: bytes) -> Positions:
        level, second = self._checked_level()
        codec = level.codec
        peer = codec.check(peer_second, len(second) // codec.size, "the peer's second round")
        failures = codec.failures(second, peer)
        return np.flatnonzero(self.live)[failures] if failures.any() else np.empty(0, np.intp)

    def verify(self, peer_first: bytes, peer_second: bytes) -> Positions:
        level = self._sketched_level()
        reports = len(level.correlations) // (2 * level.codec.size)
        peer_second = level.codec.check(peer_second, reports, "the peer's second round")
        self.check(peer_first)
        return self.judge(peer_second)

    @property
    def total(self) -> bytes:
        """After `check`: what `finish` will return if no report fails."""
        return self._checked_level()[0].total.tobytes()

    def finish(self, failed: Positions) -> bytes:
        level, _ = self._checked_level()
        total = level.total
        with self._working():
            if len(failed):
                # Output shares are never stored: the few that failed are computed again.
                chosen = np.zeros_like(self.live)
                chosen[failed] = True
                excess, _, _ = self._sweeper.sweep(Mode.SUM, level.param, chosen)
                total = level.codec.subtract(total, excess)
                self._live = self.live & ~chosen
            self._level = None
        return total.tobytes()

    def open(self, leaves: Sequence[bytes]) -> bytes:
        if self._scheme.kind is not Kind.PAYLOAD:
            raise ProtocolError("these reports carry no payload")
        self._require_idle()
        param = AggParam(self._scheme.bits - 1, leaves)
        live = self._start()
        with self._working():
            return self._sweeper.sweep(Mode.OPEN, param, live)[0].tobytes()

    def cancel(self) -> None:
        self._sweeper.cancelled.set()

    def close(self) -> None:
        self._sweeper.close()
        self._waiting = []
