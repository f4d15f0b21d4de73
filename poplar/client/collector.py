"""The collector: reads a task's status and results from its leader."""

from contextlib import suppress

from poplar.client.fetcher import Fetcher, Status
from poplar.errors import InputError, PoplarError
from poplar.queries.result import Result
from poplar.task.files import Location, load_collector


class Collector:
    """Reads the results of the task in the file `config`, which is a collector.toml.

    A call gives up after `timeout` seconds without progress, and with 0 after one attempt.
    Calls block. It keeps no state, so threads may share it.
    """

    def __init__(self, config: Location, *, timeout: float = 60) -> None:
        if not isinstance(timeout, int | float) or not timeout >= 0:
            raise InputError("the timeout must be a number of seconds, 0 or more")
        self._fetcher = Fetcher(load_collector(config), timeout)

    def __repr__(self) -> str:
        return f"<poplar.Collector of task {self._fetcher.task.name}>"

    def status(self) -> Status:
        """The waiting reports and the latest batches, as `poplar status --json` names them."""
        return self._fetcher.status()

    def collect(self, batch: int | None = None, *, accept_dropped: bool = False) -> Result:
        """Count the waiting reports, or wait for the unfinished batch, and return the result.

        With windows this closes nothing, and gives the newest batch. `batch` fetches that one.
        """
        _require_positive(batch, "batch")
        if batch and accept_dropped:
            raise InputError("`batch` only fetches a result, so leave it out to accept drops")
        found, result = self._fetcher.collect(batch, lambda _: None, accept_dropped=accept_dropped)
        # The result is worth more than the receipt, without which the next call only repeats it.
        with suppress(PoplarError):
            self._fetcher.acknowledge(found)
        return result

    def history(self, last: int | None = None) -> list[Result]:
        """The results that the leader still has, or the `last` so many, oldest first."""
        _require_positive(last, "last")
        return self._fetcher.history(last).results


def _require_positive(number: object, name: str) -> None:
    if number is not None and (type(number) is not int or number < 1):
        raise InputError(f"`{name}` must be a whole number of 1 or more")
