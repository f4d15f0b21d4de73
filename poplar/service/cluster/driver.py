"""The process that talks to Ray for the server. Its workers end when it does."""

import logging
from typing import Any

import ray
from ray.exceptions import AuthenticationError, RayError

from poplar.service.cluster.actor import Setup
from poplar.service.cluster.child import ClusterError, Parent
from poplar.service.cluster.sharded import ShardedBatch, failure, log
from poplar.service.hpke import KeyPair
from poplar.service.opening import Opened, open_forward
from poplar.service.source import ReportSource
from poplar.service.task import Task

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
                f"the Ray cluster at {address} wants its token: set RAY_AUTH_MODE and "
                "RAY_AUTH_TOKEN_PATH for the server"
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

    def begin(self, setup: Setup, source: ReportSource, workers: int | None) -> None:
        self._batch = ShardedBatch(setup, source, workers, self._parent.report)

    def batch(self, method: str, argument: object) -> Any:
        return getattr(self._batch, method)(argument)


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    parent = Parent()
    parent.serve(_Driver(parent))
