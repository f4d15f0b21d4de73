"""The process that talks to Ray for the server. Its workers end when it does."""

import logging
from contextlib import chdir
from typing import Any

import ray
from ray.exceptions import AuthenticationError, RayError

from poplar.cluster.child import ClusterError, Parent
from poplar.cluster.parts import Parts, failure, log
from poplar.task.opening import Keys, Opened, open_forward
from poplar.task.task import Task

# No CPU is reserved, as a collection holds them all and uploads must not wait for it.
_open_forward = ray.remote(open_forward).options(num_cpus=0, scheduling_strategy="SPREAD")


class _Driver:
    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    def join(self, address: str, *batch: Any) -> None:
        """With the arguments of `Parts`, it then answers `ask`."""
        try:
            # Ray puts the current folder first on every worker's import path. This one is on every
            # machine, and nobody keeps modules in it.
            with chdir("/dev"):
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except AuthenticationError:
            raise ClusterError(
                f"the Ray cluster at {address} wants its token: set RAY_AUTH_TOKEN_PATH for the "
                "server, or RAY_AUTH_MODE=disabled if the cluster has none"
            ) from None
        except Exception as error:
            cause = " ".join(str(error).split())
            raise ClusterError(f"cannot join the Ray cluster at {address}: {cause}") from None
        if batch:
            self.ask = Parts(self._parent.report, *batch).ask

    def decrypt(self, task: Task, keys: Keys, bodies: list[bytes]) -> Opened:
        try:
            lists = ray.get([_open_forward.remote(task, keys, body) for body in bodies])
        except RayError as error:
            raise failure(error) from None
        return [report for opened in lists for report in opened]


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    parent = Parent()
    parent.serve(_Driver(parent))
