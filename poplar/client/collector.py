"""The collector: asks the leader for its status, and for a batch's result.

It keeps no state. The leader offers the same batch until a collector acknowledges its end, so
a collector that dies at any moment loses nothing.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar, get_type_hints

from poplar.client.endpoint import Endpoint
from poplar.errors import AbortError, PoplarError, ProtocolError
from poplar.queries.result import Result
from poplar.task.dap import printable
from poplar.task.links import UnavailableError
from poplar.task.task import CollectorConfig

_LIMIT = 1 << 30  # a result can hold many strings of 4 MiB


@dataclass(frozen=True)
class BatchStatus:
    """`error` is why the batch ended without a result, or else what it is waiting for."""

    id: int
    state: str
    reports: int
    level: int
    progress: int | float
    stalled: bool
    error: str | None

    @property
    def ended(self) -> bool:
        return self.state not in ("closing", "running")


@dataclass(frozen=True)
class Status:
    """`pending` reports are in no batch yet; `unforwarded` of them have not reached the helper."""

    pending: int
    unforwarded: int
    min_batch: int
    helper_error: str | None
    batches: list[BatchStatus]


_Record = TypeVar("_Record", BatchStatus, Status)


def _record(kind: type[_Record], document: Any) -> _Record:
    types = get_type_hints(kind)
    values: dict[str, Any] = {}
    for name in (field.name for field in fields(kind)):
        value = document.get(name) if isinstance(document, dict) else ...
        if name == "batches" and isinstance(value, list):
            values[name] = [_record(BatchStatus, item) for item in value]
        elif name != "batches" and isinstance(value, types[name]):
            values[name] = printable(value) if isinstance(value, str) else value
        else:
            raise ProtocolError(f"the leader's answer has no valid `{name}`")
    return kind(**values)


class Collector:
    """While the leader is away, repeats a request for `timeout` seconds and tells `waiting`."""

    def __init__(
        self,
        config: CollectorConfig,
        timeout: float,
        waiting: Callable[[UnavailableError], None] | None = None,
    ) -> None:
        self._task = config.task
        self._leader = Endpoint("leader", config.task.leader, config.task.ca, config.token)
        self._timeout = timeout
        self._waiting = waiting

    def _call(self, method: str, path: str) -> Any:
        answer = self._leader.request(
            method,
            f"tasks/{self._task.name}/{path}",
            patience=self._timeout,
            limit=_LIMIT,
            waiting=self._waiting,
        )
        try:
            return json.loads(answer or b"null")
        except (ValueError, RecursionError):
            raise ProtocolError(f"{self._leader.name} did not answer in JSON") from None

    def status(self) -> Status:
        return _record(Status, self._call("GET", "status"))

    def collect(
        self, batch_id: int | None, progress: Callable[[BatchStatus], None]
    ) -> tuple[int, Result]:
        """Wait for this batch; with None, for the unacknowledged batch or else a new one.

        Call `acknowledge` once the result is safe. A batch that failed is acknowledged here.
        """
        if batch_id is None:
            document = self._call("POST", "collections")
        else:
            document = self._call("GET", f"collections/{batch_id}")
        while not (batch := _record(BatchStatus, document)).ended:
            if batch.stalled:
                raise PoplarError(
                    f"batch {batch.id} is held up: {batch.error}; mend that, then collect again"
                )
            progress(batch)
            document = self._call("GET", f"collections/{batch.id}?wait=1")
        if batch.state != "done":
            self.acknowledge(batch.id)
            kind = AbortError if batch.state == "aborted" else ProtocolError
            raise kind(f"batch {batch.id} was {batch.state}: {batch.error}")
        try:
            return batch.id, Result.from_dict(document["result"])
        except (PoplarError, KeyError, TypeError, ValueError):
            raise ProtocolError(f"the leader's result for batch {batch.id} is malformed") from None

    def acknowledge(self, batch_id: int) -> None:
        """Let the next collection start a new batch. This one can still be fetched by its ID."""
        self._call("POST", f"collections/{batch_id}/ack")
