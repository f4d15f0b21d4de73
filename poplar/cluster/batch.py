"""A Batch whose reports lie on workers. They decide what is in order and valid: nothing here reads
a round. With no failure, protocol 2 takes two requests to each worker on a level.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poplar.cluster.actor import REFUSALS, Call
from poplar.cluster.child import Child
from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8
from poplar.crypto.scheme import Scheme
from poplar.engine.batch import Positions
from poplar.errors import PoplarError


def _within(positions: Positions, start: int, stop: int) -> Positions:
    return positions[(start <= positions) & (positions < stop)] - start


def _run_of(message: bytes, reports: int, dropped: Positions, start: int, stop: int) -> U8:
    """These reports' part of a round. If the round has a wrong length, some part has too."""
    size = len(message) // max(reports - len(dropped), 1)
    begin, end = size * ([start, stop] - np.searchsorted(dropped, [start, stop]))
    return np.frombuffer(message, np.uint8)[begin : end if stop < reports else None]


def _combine(operation: Callable[[U8, U8], U8], shares: Sequence[bytes]) -> bytes:
    return reduce(operation, (np.frombuffer(share, np.uint8) for share in shares)).tobytes()


class ClusterBatch:
    def __init__(self, scheme: Scheme, reports: int, driver: Child) -> None:
        self.live = np.ones(reports, np.bool_)
        self._scheme, self._driver = scheme, driver
        self._dropped: Positions = np.empty(0, np.intp)
        self._deferred: list[Call] = []
        self._shares: list[bytes] = []  # the workers' shares of the level, if no report fails

    def _ask(self, *call: Any, restart: Call | None = None) -> tuple[bytes, Positions, list[bytes]]:
        """The joined round, the failed reports and each worker's share, if the call gives them."""
        calls, self._deferred = [*self._deferred, call], []
        try:
            joined, (failed, shares) = self._driver.call("ask", calls, restart)
        except PoplarError as error:
            if not isinstance(error, REFUSALS):
                self._driver.kill(str(error))
            raise
        return joined, failed, shares

    def _cut(self, message: bytes) -> Callable[[int, int], U8]:
        return partial(_run_of, message, len(self.live), self._dropped)

    def _drop(self, method: str, positions: Positions) -> list[bytes]:
        _, _, shares = self._ask(method, partial(_within, positions))
        self.live[positions] = False
        self._dropped = np.union1d(self._dropped, positions)
        return shares

    @property
    def fraction(self) -> float:
        return self._driver.progress

    def exclude(self, positions: ArrayLike) -> None:
        self._drop("exclude", np.asarray(positions, np.intp))

    def sketch(self, param: AggParam, seed: bytes | None = None) -> bytes:
        self._driver.progress = 0.0
        # A new worker walks straight to this level, so of the earlier ones it needs only this.
        restart = ("exclude", partial(_within, self._dropped))
        first, _, _ = self._ask("sketch", param, seed, restart=restart)
        self._codec, self._driver.progress = self._scheme.codec(param), 1.0
        return first

    def check(self, peer_first: bytes) -> bytes:
        second, _, self._shares = self._ask("check", self._cut(peer_first))
        return second

    def judge(self, peer_second: bytes) -> Positions:
        return self._ask("judge", self._cut(peer_second))[1]

    def verify(self, peer_first: bytes, peer_second: bytes) -> Positions:
        _, failed, self._shares = self._ask("verify", self._cut(peer_first), self._cut(peer_second))
        return failed

    def finish(self, failed: Positions) -> bytes:
        shares, self._shares = self._shares, []
        if shares and not len(failed):
            self._deferred.append(("finish", failed))
        else:
            shares = self._drop("finish", failed)
        return _combine(self._codec.add, shares)

    def open(self, leaves: Sequence[bytes]) -> bytes:
        return _combine(np.bitwise_xor, self._ask("open", leaves)[2])

    def cancel(self) -> None:
        self._shares = []
        self._driver.kill("the run was cancelled")

    def close(self) -> None:
        self._driver.close()
