"""The server's side of a cluster: a Batch that lives there, and decryption of large bodies."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from poplar.cluster import tray
from poplar.cluster.actor import Setup, Swept
from poplar.cluster.child import Child, ClusterError
from poplar.cluster.private import QUIET, PrivateNode
from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import Flags
from poplar.crypto.kernel import Kernel, Mode, Walk
from poplar.engine.batch import Batch, LocalBatch
from poplar.engine.sweep import Sweeper
from poplar.errors import InputError, PoplarError
from poplar.store.source import ReportSource
from poplar.task import dap
from poplar.task.hpke import KeyPair
from poplar.task.opening import MAX_REPORTS, Opened, open_forward
from poplar.task.task import AggregatorConfig

log = logging.getLogger("poplar")

LOCAL = "local"

_REACH = 5.0  # seconds for the cluster's port to accept
_JOIN = 30.0  # seconds to join the cluster, where Ray itself would try for many minutes
_DECRYPT = 20.0  # seconds for one body
_REST = 300.0  # seconds for which the server decrypts by itself after the cluster has failed to
_REPORTS_PER_TASK = 128  # about 17 ms of decryption, against 1 or 2 for a task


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
    """A child process that is to be one Ray job."""

    def __init__(self, address: str, environment: dict[str, str], files: Sequence[int]) -> None:
        _reach(address)
        name = f"the connection to the Ray cluster at {address}"
        super().__init__("driver", QUIET | environment, name, files)
        self._address = address

    def connect(self) -> None:
        try:
            self.call("connect", self._address, timeout=_JOIN)
        except TimeoutError:
            raise ClusterError(
                f"cannot join the Ray cluster at {self._address} within {_JOIN:.0f} s: this "
                "machine must be one of its nodes"
            ) from None


class _ClusterSweeper(Sweeper):
    """Holds no report: each pass goes to the driver, which connects at the first of them.

    What a sketch returns is good until the next sketch.
    """

    def __init__(
        self,
        kernel: Kernel,
        scratch: Path,
        start: Callable[[int], _Driver],
        setup: Setup,
        source: ReportSource,
        workers: int | None,
    ) -> None:
        file = tray.create(len(source), scratch)
        try:
            self._tray, self.driver = tray.view(file), start(file)
        finally:
            os.close(file)
        super().__init__(kernel, 1, None, scratch)
        self.reports = len(source)
        self._begin: tuple[object, ...] = (setup, source, workers, file)

    def sweep(self, task: Mode, param: AggParam, walk: Walk, chosen: Flags) -> Swept:
        driver, scheme = self.driver, self._kernel.scheme
        driver.progress = 0.0
        try:
            if self._begin:
                driver.connect()
                driver.call("begin", *self._begin)
                self._begin = ()
            totals, size = driver.call("sweep", task, param, chosen)
        except ClusterError:
            if self.cancelled.is_set():
                raise PoplarError("the run was cancelled") from None
            raise
        driver.progress = 1.0
        if task is Mode.SKETCH and param.level < scheme.bits - 1:
            self._origin = param
        total = reduce(np.bitwise_xor if task is Mode.OPEN else scheme.codec(param).add, totals)
        return total, *tray.split(self._tray, size)


class ClusterBatch(LocalBatch):
    """The kernel's passes run on the cluster. The second round is a few field operations for each
    report, which cost less here than the two further calls to every worker would.
    """

    def __init__(
        self,
        scratch: Path,
        start: Callable[[int], _Driver],
        setup: Setup,
        source: ReportSource,
        workers: int | None,
    ) -> None:
        super().__init__(setup.scheme, setup.agg_id, setup.verify_key, setup.ctx, directory=scratch)
        self._sweeper.close()
        sweeper = _ClusterSweeper(self._kernel, scratch, start, setup, source, workers)
        self._sweeper, self._driver = sweeper, sweeper.driver

    @property
    def fraction(self) -> float:
        return self._driver.progress

    def cancel(self) -> None:
        super().cancel()
        self._driver.process.kill()

    def close(self) -> None:
        super().close()
        self._driver.close()


class ClusterWorkers:
    """Workers on the Ray cluster at `address`, or on a private one. `threads` and `memory` are
    each worker's, and `workers` is the most that a batch uses.
    """

    def __init__(
        self,
        config: AggregatorConfig,
        scratch: Path,
        threads: int,
        memory: int | None,
        address: str,
        workers: int | None,
    ) -> None:
        task, local = config.task, address == LOCAL
        self._task, self._scratch, self._address, self._workers = task, scratch, address, workers
        self._setup = Setup(
            task.scheme,
            config.agg_id,
            config.verify_key,
            task.ctx,
            threads,
            memory,
            scratch if local else None,
        )
        self._lock = threading.Lock()
        self._closed = False
        self._private: PrivateNode | None = None
        self._opener: _Driver | None = None
        self._resting_until = 0.0
        if local:
            self._private_node()
            return
        try:
            _reach(address)
        except ClusterError as error:
            log.warning("%s; reports are accepted meanwhile", error)

    def _private_node(self) -> PrivateNode:
        if self._private and not self._private.healthy():
            log.warning("the private Ray cluster has died: starting another")
            self._private.close()
            self._private = None
        if not self._private:
            self._private = PrivateNode(self._workers and self._workers * self._setup.threads)
        return self._private

    def _driver(self, *files: int) -> _Driver:
        with self._lock:
            if self._closed:
                raise ClusterError("the server is stopping")
            if self._address != LOCAL:
                return _Driver(self._address, {}, files)
            node = self._private_node()
            return _Driver(node.address, node.environment, files)

    def open(self, key: KeyPair, body: bytes) -> Opened:
        """Reports never wait for a cluster: without it, they are decrypted here."""
        shares = dap.decode_shares(body, MAX_REPORTS)
        tasks = len(shares) // _REPORTS_PER_TASK
        if tasks > 1 and time.monotonic() >= self._resting_until:
            bounds = [len(shares) * i // tasks for i in range(tasks + 1)]
            bodies = [
                b"".join(share.encode() for share in shares[start:stop])
                for start, stop in pairwise(bounds)
            ]
            try:
                return self._decrypt(key, bodies)
            except (ClusterError, TimeoutError) as error:
                log.warning("decrypting without the Ray cluster: %s", error)
                self._resting_until = time.monotonic() + _REST
                self._close_opener()
        return open_forward(self._task, key, body)

    def _decrypt(self, key: KeyPair, bodies: list[bytes]) -> Opened:
        if not (driver := self._opener):
            driver = self._opener = self._driver()
            driver.connect()
            log.info("decrypting a backlog on the Ray cluster")
        opened: Opened = driver.call("decrypt", self._task, key, bodies, timeout=_DECRYPT)
        return opened

    def _close_opener(self) -> None:
        driver, self._opener = self._opener, None
        if driver:
            driver.close()

    def batch(self, source: ReportSource, cancelled: threading.Event) -> Batch:
        """Returns before any report has moved, so that `Batch.cancel` can stop all that is slow."""
        return ClusterBatch(self._scratch, self._driver, self._setup, source, self._workers)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._close_opener()
        if self._private:
            self._private.close()
