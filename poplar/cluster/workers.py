"""The server's side of a cluster: it joins one, for batches and to decrypt large bodies."""

import logging
import socket
import threading
import time
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from poplar.cluster.actor import Setup
from poplar.cluster.batch import ClusterBatch
from poplar.cluster.child import Child, ClusterError
from poplar.cluster.private import QUIET, PrivateMachine
from poplar.engine.batch import Batch
from poplar.errors import InputError
from poplar.store.source import ReportSource
from poplar.task import dap
from poplar.task.opening import MAX_REPORTS, Keys, Opened, open_forward
from poplar.task.task import AggregatorConfig, Task

log = logging.getLogger("poplar")

LOCAL = "local"

_REACH = 5.0  # seconds for the cluster's port to accept
_JOIN = 30.0  # seconds to join the cluster, where Ray itself would try for many minutes
_DECRYPT = 20.0  # seconds for one body
_REST = 300.0  # seconds for which the server decrypts by itself after the cluster has failed to
_REPORTS_PER_CALL = 128  # about 17 ms of decryption, against 1 or 2 for a call through Ray


def _endpoint(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{address}")
        if parts.netloc == address and parts.hostname and parts.port and "@" not in address:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(
        f"--ray takes '{LOCAL}', or the HOST:PORT of the cluster's head, such as 10.0.0.1:6379; "
        f"not {address!r}"
    )


def _reach(address: str) -> None:
    try:
        socket.create_connection(_endpoint(address), _REACH).close()
    except OSError as error:
        cause = error.strerror or "no answer"
        raise ClusterError(f"cannot reach the Ray cluster at {address}: {cause}") from None


class _Driver(Child):
    """It joins the cluster at its first call, so that `kill` can stop all that is slow."""

    def __init__(self, address: str, environment: dict[str, str], *batch: object) -> None:
        _reach(address)
        name = f"the connection to the Ray cluster at {address}"
        super().__init__("driver", QUIET | environment, name)
        self._join: tuple[object, ...] = (address, *batch)

    def call(self, method: str, *arguments: object, timeout: float | None = None) -> Any:
        join, self._join = self._join, ()
        try:
            if join:
                super().call("join", *join, timeout=_JOIN)
        except TimeoutError:
            raise ClusterError(
                f"cannot join the Ray cluster at {join[0]} within {_JOIN:.0f} s: this machine must "
                "be part of it, and the server must see Ray's processes and sockets"
            ) from None
        return super().call(method, *arguments, timeout=timeout)


class ClusterWorkers:
    """Workers on the Ray cluster at `address`, or on a private one. `threads` and `memory` are
    each worker's, and `workers` is the most that a batch uses.
    """

    def __init__(self, threads: int, memory: int | None, address: str, workers: int | None) -> None:
        self._threads, self._memory = threads, memory
        self._address, self._workers = address, workers
        self._lock, self._opening = threading.Lock(), threading.Lock()
        self._closed = False
        self._private: PrivateMachine | None = None
        self._opener: _Driver | None = None
        self._resting_until = 0.0
        if address == LOCAL:
            self._private_head()
            return
        try:
            _reach(address)
        except ClusterError as error:
            log.warning("%s; reports are accepted meanwhile", error)

    def _private_head(self) -> PrivateMachine:
        if self._private and not self._private.healthy():
            log.warning("the private Ray cluster has died: starting another")
            self._private.close()
            self._private = None
        if not self._private:
            self._private = PrivateMachine(self._workers and self._workers * self._threads)
        return self._private

    def _driver(self, *batch: object) -> _Driver:
        with self._lock:
            if self._closed:
                raise ClusterError("the server is stopping")
            if self._address != LOCAL:
                return _Driver(self._address, {}, *batch)
            head = self._private_head()
            return _Driver(head.address, head.environment, *batch)

    def open(self, task: Task, keys: Keys, body: bytes) -> Opened:
        """Reports never wait for a cluster: without it, they are decrypted here."""
        shares = dap.decode_shares(body, MAX_REPORTS)
        calls = len(shares) // _REPORTS_PER_CALL
        # One task at a time decrypts on the cluster.
        if calls > 1 and time.monotonic() >= self._resting_until and self._opening.acquire(False):
            bounds = [len(shares) * i // calls for i in range(calls + 1)]
            bodies = [
                b"".join(share.encode() for share in shares[start:stop])
                for start, stop in pairwise(bounds)
            ]
            try:
                return self._decrypt(task, keys, bodies)
            except (ClusterError, TimeoutError) as error:
                log.warning("decrypting without the Ray cluster: %s", error)
                self._resting_until = time.monotonic() + _REST
                self._close_opener()
            finally:
                self._opening.release()
        return open_forward(task, keys, body)

    def _decrypt(self, task: Task, keys: Keys, bodies: list[bytes]) -> Opened:
        if not (driver := self._opener):
            driver = self._opener = self._driver()
            log.info("decrypting a backlog on the Ray cluster")
        opened: Opened = driver.call("decrypt", task, keys, bodies, timeout=_DECRYPT)
        return opened

    def _close_opener(self) -> None:
        driver, self._opener = self._opener, None
        if driver:
            driver.close()

    def batch(
        self,
        config: AggregatorConfig,
        scratch: Path,
        source: ReportSource,
        cancelled: threading.Event,
    ) -> Batch:
        task, folder = config.task, scratch if self._address == LOCAL else None
        identity = task.scheme, config.agg_id, config.verify_key, task.ctx
        setup = Setup(*identity, self._threads, self._memory, folder)
        return ClusterBatch(task.scheme, len(source), self._driver(setup, source, self._workers))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._close_opener()
        if self._private:
            self._private.close()
