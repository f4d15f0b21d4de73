"""The Reporter, and its place in a process: it starts anew after a fork, and ends at exit."""

import atexit
import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from poplar._extras import require
from poplar.errors import InputError
from poplar.task.files import Location, load_task_or_text

if TYPE_CHECKING:
    from poplar.client.reporter.background import Background

_EXIT_WAIT = 1.9  # seconds for all Reporters together, which leaves a margin under 2

_running: dict["Reporter", "Background"] = {}  # those whose threads are in this process


class Reporter:
    """Queues values in `folder`, and reports them to the task in the background.

    `task` is a task.toml's path or text, and `token` its upload token, if it has one. With `fill`,
    each window gets exactly the task's number of reports, of which the spare ones are blank.
    `consent`, if given, goes to `set_consent`. `on_error` hears of each failure and each dropped
    value, on one of the Reporter's threads.

    Threads may share a Reporter, and processes its folder. `record` never raises.
    """

    def __init__(
        self,
        task: Location,
        folder: Location,
        *,
        token: str | None = None,
        fill: bool = False,
        consent: bool | None = None,
        on_error: Callable[[Exception], object] | None = None,
    ) -> None:
        require("net", "poplar.Reporter")
        from poplar.client.reporter.background import Background
        from poplar.client.sender import Sender

        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError("`folder` must be the path of a folder for the queue")
        if on_error is not None and not callable(on_error):
            raise InputError("`on_error` must be a function that takes an error")
        sender = Sender(load_task_or_text(task), token, timeout=0)
        path = Path(folder).expanduser().absolute() / sender.task.id.hex()
        self._name = sender.task.name
        self._make = partial(Background, sender, path, fill, on_error)
        self._muted, self._closed = consent is not None and consent is not True, False
        _running[self] = background = self._make(self._muted)
        if consent is not None:
            background.set_consent(consent)
        background.start()

    def __repr__(self) -> str:
        return f"<poplar.Reporter of task {self._name}>"

    def record(
        self, value: str, *, by: Mapping[str, object] | None = None, weight: float | None = None
    ) -> None:
        """Queue one string, with its fields and weight if the task has them. Returns at once."""
        if background := self._background():
            background.record(value, by, weight)

    def set_consent(self, given: bool) -> None:
        """Turn reporting on or off for all who share the folder. Off erases what is queued."""
        self._muted = given is not True
        if background := self._background():
            background.set_consent(given)

    def flush(self, timeout: float = 2) -> bool:
        """Keep trying to send for at most `timeout` seconds, and say whether nothing is left.

        With `fill`, this makes nothing leave sooner, and values still wait for their window.
        """
        background = self._background()
        return bool(background and background.flush(time.monotonic() + timeout, retries=True))

    def close(self) -> None:
        """Try once more to send, for at most 2 seconds, and stop. An exit does this by itself."""
        self._closed = True
        if background := _running.pop(self, None):
            _finish([background])

    def _background(self) -> "Background | None":
        """A forked child gets its own on first use. The parent sees to what came before."""
        if self not in _running and not self._closed:
            fresh = self._make(self._muted)
            if _running.setdefault(self, fresh) is fresh:
                fresh.start()
        return _running.get(self)


def _finish(backgrounds: list["Background"]) -> None:
    deadline = time.monotonic() + _EXIT_WAIT
    for background in backgrounds:
        background.flush(deadline, retries=False)
        background.stop()


def _after_fork() -> None:
    """With `fill`, the child starts now: its first value must not be what sets off a report."""
    filling = [reporter for reporter, background in _running.items() if background.fill]
    _running.clear()
    for reporter in filling:
        reporter.flush(0)


atexit.register(lambda: _finish([*_running.values()]))
os.register_at_fork(after_in_child=_after_fork)
