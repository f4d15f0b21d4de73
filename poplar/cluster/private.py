"""The private cluster of `--ray local`: on loopback, behind a token, and silent to the outside."""

import secrets
import shutil
import tempfile

from poplar.cluster.child import Child, ClusterError, end_session

# For every Ray process that we start.
QUIET = {
    # Despite its name, this holds on Linux too: Ray then takes loopback as this machine's address.
    # Otherwise it connects a socket to a public DNS server to find one, even if given 127.0.0.1.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would copy the working directory, with any keys in it, to the cluster.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}

_START = 120.0  # seconds
_STOP = 10.0


class PrivateMachine:
    """A new cluster's head, or a further machine of `head`'s. `cpus` defaults to all.

    A process needs `environment` to connect to `address`.
    """

    def __init__(self, cpus: int | None, head: "PrivateMachine | None" = None) -> None:
        self.environment: dict[str, str] = (
            head.environment
            if head
            else {
                # Without a token, any user of this machine could run code in the cluster.
                "RAY_AUTH_MODE": "token",
                "RAY_AUTH_TOKEN": secrets.token_hex(32),
                # Ray would wait a minute for a dead head, and this one never comes back.
                "RAY_gcs_rpc_server_reconnect_timeout_s": "5",
            }
        )
        settings = {
            "RAY_enable_metrics_collection": "0",
            "RAY_task_events_report_interval_ms": "0",  # Only the dashboard reads them.
            "RAY_worker_niceness": "0",
        }
        self._folder = tempfile.mkdtemp(prefix="poplar-ray-")
        self._child = Child("host", QUIET | settings | self.environment, "the private Ray cluster")
        self.process = self._child.process
        try:
            self.address: str = self._child.call(
                "start", self._folder, cpus, head.address if head else None, timeout=_START
            )
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise ClusterError(f"Ray did not start within {_START:.0f} s") from None
            raise

    def healthy(self) -> bool:
        try:
            return bool(self._child.call("healthy"))
        except ClusterError:
            return False

    def close(self) -> None:
        self._child.close(_STOP)
        # The child has done both, unless it was killed.
        end_session(self.process.pid)
        shutil.rmtree(self._folder, ignore_errors=True)
