"""The process that holds a machine of the private cluster.

`ray.init()` and `ray start` always run the dashboard's process. Even with the dashboard and usage
reporting off, it asks the clouds' metadata addresses where it is, and under `ray start` it tells
Ray's usage server that reporting is off. So we start Ray through the class beneath both.
"""

import os
import shutil
import threading

from ray._private.accelerators import get_all_accelerator_resource_names
from ray._private.node import Node as RayMachine
from ray._private.parameter import RayParams

from poplar.cluster.child import ClusterError, Parent, end_session

_LOOPBACK = "127.0.0.1"
_OBJECT_STORE = 1 << 30  # bytes; only what is in transit lies there


class _WithoutDashboard(RayMachine):
    def start_api_server(self, **_: object) -> None:
        pass


class _Host:
    def __init__(self) -> None:
        self._folder: str | None = None
        self._machine: RayMachine | None = None
        self._lock = threading.Lock()

    def start(self, folder: str, cpus: int | None, head: str | None) -> str:
        self._folder = folder
        if not hasattr(RayMachine, "start_api_server"):
            raise ClusterError("this version of Ray cannot be started without its dashboard")
        for name in ("RAY_REDIS_ADDRESS", "RAY_GCS_SERVER_PORT", "RAY_OVERRIDE_RESOURCES"):
            os.environ.pop(name, None)  # They are meant for some other cluster.
        # Ray detects only accelerators that have no count, and asks a metadata address about TPUs.
        accelerators = dict.fromkeys(set(get_all_accelerator_resource_names()) - {"GPU"}, 0.0)
        parameters = RayParams(
            gcs_address=head,
            node_ip_address=_LOOPBACK,
            num_cpus=cpus,
            num_gpus=0,
            resources=accelerators,
            object_store_memory=_OBJECT_STORE,
            temp_dir=f"{folder}/ray",  # Ray opens this to all users, but not the folder above.
            session_name=None if head else "run",  # A socket's path has 107 bytes at most.
            min_worker_port=0,
            max_worker_port=0,
            dashboard_agent_listen_port=0,
            include_dashboard=False,
            include_log_monitor=False,  # type: ignore[arg-type]
            no_monitor=True,
        )
        try:
            with self._lock:
                self._machine = _WithoutDashboard(parameters, head=not head)
        except Exception as error:
            raise ClusterError(f"cannot start Ray: {error}") from None
        return str(self._machine.gcs_address)

    def healthy(self) -> bool:
        ray = self._machine
        return ray is not None and not ray.dead_processes()  # type: ignore[no-untyped-call]

    def stop(self) -> None:
        with self._lock:
            end_session(os.getpid())  # Ray's own shutdown leaves its agents running.
            if self._folder is not None:
                shutil.rmtree(self._folder, ignore_errors=True)


if __name__ == "__main__":
    host = _Host()
    Parent().serve(host, host.stop)
