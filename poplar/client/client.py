"""The client: makes reports from strings, and uploads them to the leader."""

from collections.abc import Iterable

from poplar._extras import require
from poplar.errors import InputError, PoplarError
from poplar.task.files import Location, load_task


class Client:
    """Reports strings to the task in the file `task`, which is a task.toml.

    `token` is the upload token, for a task that has one. A call gives up after `timeout` seconds
    without progress, and with 0 after one attempt. Until then it repeats a request that failed,
    and repeats never count twice.

    Calls block and need no event loop; in a coroutine, `asyncio.to_thread` keeps the loop free.
    Threads and forked processes may share a client.
    """

    def __init__(self, task: Location, *, token: str | None = None, timeout: float = 60) -> None:
        require("net", "poplar.Client")
        from poplar.client.sender import Sender

        self._sender = Sender(load_task(task), token, timeout)

    def __repr__(self) -> str:
        return f"<poplar.Client of task {self._sender.task.name}>"

    def submit(self, value: str) -> None:
        """Report one string, and return once the leader has stored it.

        If this times out, the report may still have arrived, and a second call would count again.
        To go on trying later, keep the bytes from `report` and pass them to `upload`.
        """
        self._sender.task.query.validate(value)
        self._sender.send([value])

    def submit_many(self, values: Iterable[str]) -> int:
        """Report each string, many to a request, and return their number.

        Nothing is sent unless all are valid. An error on the way says how many were stored.
        """
        if isinstance(values, str | bytes) or not isinstance(values, Iterable):
            raise InputError("submit_many takes several strings: use submit for one")
        values = list(values)
        for position, value in enumerate(values):
            try:
                self._sender.task.query.validate(value)
            except InputError as error:
                raise InputError(f"values[{position}]: {error}; nothing was sent") from None
        for start in range(0, len(values), self._sender.chunk):
            part = values[start : start + self._sender.chunk]
            try:
                self._sender.send(part)
            except PoplarError as error:
                raise PoplarError(
                    f"{error}; the first {start:,} of {len(values):,} strings were stored, "
                    f"and some of the next {len(part):,} may have been"
                ) from error
        return len(values)

    def report(self, value: str) -> bytes:
        """One encrypted DAP Report, not sent. This fetches the aggregators' keys if need be.

        Pass it to `upload`, or POST any number of them, joined, to `{leader}/tasks/{id}/reports`
        as `application/ppm-dap;message=upload-req`. It counts once, however often it arrives.
        """
        self._sender.task.query.validate(value)
        return self._sender.report(value)

    def upload(self, reports: bytes) -> None:
        """Send one or more results of `report`, joined. It is always safe to call this again."""
        if not isinstance(reports, bytes | bytearray):
            raise InputError("upload takes the bytes that report returns")
        self._sender.upload(bytes(reports))
