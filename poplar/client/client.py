"""The client: makes reports from strings, and uploads them to the leader."""

from collections.abc import Iterable, Mapping
from typing import Any

from poplar._extras import require
from poplar.errors import InputError, PoplarError, ProtocolError, RefusedError
from poplar.queries.votes import Blank, Vote, WithFields
from poplar.task.files import Location, load_task_or_text
from poplar.task.links import UnavailableError


class Client:
    """Reports strings to a task. `task` is the path of its task.toml, or that file's text.

    `token` is the upload token, for a task that has one. A call gives up after `timeout` seconds
    without progress, and with 0 after one attempt. Until then it repeats a request that failed,
    and repeats never count twice.

    Calls block and need no event loop; in a coroutine, `asyncio.to_thread` keeps the loop free.
    Threads and forked processes may share a client.
    """

    def __init__(self, task: Location, *, token: str | None = None, timeout: float = 60) -> None:
        require("net", "poplar.Client")
        from poplar.client.sender import Sender

        self._sender = Sender(load_task_or_text(task), token, timeout)

    def __repr__(self) -> str:
        return f"<poplar.Client of task {self._sender.task.name}>"

    def submit(
        self, value: str, *, by: Mapping[str, object] | None = None, weight: float | None = None
    ) -> None:
        """Report one string, with any fields and weight, and return once the leader has stored it.

        If this times out, the report may still have arrived, and a second call would count again.
        To go on trying later, keep the bytes from `report` and pass them to `upload`.
        """
        self._sender.send([self._sender.task.query.vote(value, by, weight)])

    def submit_many(self, values: Iterable[str | Mapping[str, Any]]) -> int:
        """Report each string, many to a request, and return their number.

        For fields or a weight, give a mapping of `submit`'s arguments in place of the string.
        Nothing is sent unless all are valid. An error on the way says how many were stored.
        """
        if isinstance(values, str | bytes | WithFields) or not isinstance(values, Iterable):
            raise InputError("submit_many takes several strings: use submit for one")
        votes = []
        for position, value in enumerate(values):
            try:
                votes.append(self._vote(value))
            except InputError as error:
                raise type(error)(f"values[{position}]: {error}; nothing was sent") from None
        for start in range(0, len(votes), self._sender.chunk):
            part = votes[start : start + self._sender.chunk]
            try:
                self._sender.send(part)
            except PoplarError as error:
                raise _reworded(
                    error,
                    f"{error}; the first {start:,} of {len(votes):,} strings were stored, "
                    f"and some of the next {len(part):,} may have been",
                ) from error
        return len(votes)

    def _vote(self, given: object) -> Vote:
        query = self._sender.task.query
        if isinstance(given, Blank | WithFields):
            query.measure([given])
            return given
        if not isinstance(given, Mapping):
            return query.vote(given)
        if "value" not in given or not given.keys() <= {"value", "by", "weight"}:
            raise InputError("a mapping must have `value`, and may have `by` and `weight`")
        return query.vote(**given)

    def report(
        self, value: str, *, by: Mapping[str, object] | None = None, weight: float | None = None
    ) -> bytes:
        """One encrypted DAP Report, not sent. This fetches the aggregators' keys if need be.

        Pass it to `upload`, or POST any number of them, joined, to `{leader}/tasks/{id}/reports`
        as `application/ppm-dap;message=upload-req`. It counts once, however often it arrives.
        """
        return self._sender.report(self._sender.task.query.vote(value, by, weight))

    def upload(self, reports: bytes) -> None:
        """Send one or more results of `report`, joined. It is always safe to call this again."""
        if not isinstance(reports, bytes | bytearray):
            raise InputError("upload takes the bytes that report returns")
        self._sender.upload(bytes(reports))


def _reworded(error: PoplarError, message: str) -> PoplarError:
    """An error of the same public class, with the same attributes."""
    if isinstance(error, UnavailableError):
        return UnavailableError(message, error.retry_after)
    if isinstance(error, RefusedError):
        refusal = RefusedError(message)
        refusal.status, refusal.reason = error.status, error.reason
        return refusal
    return ProtocolError(message) if isinstance(error, ProtocolError) else PoplarError(message)
