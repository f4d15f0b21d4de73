"""A Reporter's work in one process. One thread saves, so that a silent server cannot delay that."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from poplar.client.reporter.folder import Folder
from poplar.client.reporter.outbox import MOST_VALUES, Outbox
from poplar.client.reporter.repeater import Repeater
from poplar.client.reporter.state import Value
from poplar.client.reporter.values import Recorded, salvage
from poplar.client.sender import Sender
from poplar.errors import DroppedError, InputError

_LONGEST_SLEEP = 60  # seconds. A timer stands still while its machine sleeps.


class Background:
    def __init__(
        self,
        sender: Sender,
        path: Path,
        fill: bool,
        on_error: Callable[[Exception], object] | None,
        muted: bool,
    ) -> None:
        task = sender.task
        self._query, self._on_error = task.query, on_error
        self.fill = fill and bool(task.windows and task.query.blanks)
        self._outbox = Outbox(sender, Folder(path), self.fill, self._tell)
        self._outbox.muted = muted
        # A bool is a change of consent. Only the saving thread takes from these.
        self._inbox: deque[Recorded | bool] = deque()
        self._unsaved: list[Value | bool] = []
        self._notices: deque[Exception] = deque(maxlen=1)  # for the hook, from other threads
        if fill and not self.fill:
            self._notices.append(InputError("`fill` is off: the task lacks windows or blanks"))
        period = min(_LONGEST_SLEEP, task.time_precision / 4)
        self._saver = Repeater(self._save, None, self._tell)
        self._uploader = Repeater(self._outbox.send, period, self._tell)

    def start(self) -> None:
        try:
            self._saver.thread.start()
            self._uploader.thread.start()
        except RuntimeError as error:  # The process is exiting, or has too many threads.
            self._tell(error)

    def record(self, value: object, by: object, weight: object) -> None:
        # A hook that records its errors would never come to an end.
        if self._outbox.muted or self._in_hook():
            return
        try:
            if len(self._inbox) + len(self._unsaved) >= MOST_VALUES:
                raise DroppedError("values were dropped: they came faster than they were saved")
            by = dict(by) if isinstance(by, Mapping) else by
            self._inbox.append(Recorded(time.time(), value, by, weight))
        except Exception as error:
            self._notices.append(error)
        self._saver.wake()

    def set_consent(self, given: object) -> None:
        """A stored "false" is truthy, so nothing but True may count as consent."""
        if not isinstance(given, bool) and not self._in_hook():
            self._notices.append(InputError("reporting is off: consent must be True or False"))
        self._outbox.muted = given is not True
        self._inbox.append(given is True)
        self._saver.wake(hurry=True)

    def flush(self, deadline: float, retries: bool) -> bool:
        self._saver.wake(hurry=True)
        if not self._saver.wait(deadline, retries):
            return False
        if not self.fill:
            self._uploader.wake(hurry=True)
        return self._uploader.wait(deadline, retries)

    def stop(self) -> None:
        self._saver.stop()
        self._uploader.stop()

    def _in_hook(self) -> bool:
        return threading.current_thread() in (self._saver.thread, self._uploader.thread)

    def _save(self) -> None:
        if self._notices:
            self._tell(self._notices.popleft())
        for _ in range(len(self._inbox)):
            entry = self._inbox.popleft()
            if isinstance(entry, bool):
                self._unsaved.append(entry)
            elif value := salvage(self._query, entry, self._tell):
                self._unsaved.append(value)
        if entries := self._unsaved:
            self._outbox.save(entries)
            self._unsaved = []
            # With `fill`, a value must not decide when anything is sent.
            if not self.fill or True in entries:
                self._uploader.wake()

    def _tell(self, error: Exception) -> None:
        if self._on_error:
            with suppress(BaseException):  # also SystemExit, which would end the thread
                self._on_error(error)
