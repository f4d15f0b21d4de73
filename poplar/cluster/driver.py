"""The process that talks to Ray for the server. Its workers end when it does."""

import logging

import numpy as np
import ray
from ray.exceptions import AuthenticationError, RayError

from poplar.cluster import tray
from poplar.cluster.actor import Setup
from poplar.cluster.child import ClusterError, Parent
from poplar.cluster.sharded import Shards, failure, log
from poplar.crypto import kernel
from poplar.crypto.aggparam import AggParam
from poplar.crypto.core import U8, Flags
from poplar.store.source import ReportSource
from poplar.task.hpke import KeyPair
from poplar.task.opening import Opened, open_forward
from poplar.task.task import Task

# No CPU is reserved, as a collection holds them all and uploads must not wait for it.
_open_forward = ray.remote(open_forward).options(num_cpus=0, scheduling_strategy="SPREAD")


class _Driver:
    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    def connect(self, address: str) -> None:
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except AuthenticationError:
            raise ClusterError(
                f"the Ray cluster at {address} wants its token: set RAY_AUTH_TOKEN_PATH for the "
                "server, or RAY_AUTH_MODE=disabled if the cluster has none"
            ) from None
        except Exception as error:
            cause = " ".join(str(error).split())
            raise ClusterError(f"cannot join the Ray cluster at {address}: {cause}") from None

    def decrypt(self, task: Task, key: KeyPair, bodies: list[bytes]) -> Opened:
        try:
            parts = ray.get([_open_forward.remote(task, key, body) for body in bodies])
        except RayError as error:
            raise failure(error) from None
        return [report for part in parts for report in part]

    def begin(self, setup: Setup, source: ReportSource, workers: int | None, file: int) -> None:
        self._tray = tray.view(file)
        self._shards = Shards(setup, source, workers, self._parent.report)

    def sweep(self, task: kernel.Mode, param: AggParam, chosen: Flags) -> tuple[list[U8], int]:
        """The workers' sums, and the size of the first round, which is left on the tray."""
        totals, firsts, correlations = zip(*self._shards.sweep(task, param, chosen), strict=True)
        size = sum(map(len, firsts))
        for parts, place in zip((firsts, correlations), tray.split(self._tray, size), strict=True):
            np.concatenate(parts, out=place)
        return list(totals), size


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    parent = Parent()
    parent.serve(_Driver(parent))
