"""A thread that does one job when it is woken, now and then, and again after a failure."""

import threading
import time
from collections.abc import Callable

from poplar.task import links

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 900.0  # seconds


class Repeater:
    """Runs `job` once it is started, and at least every `period` seconds while that succeeds."""

    def __init__(
        self, job: Callable[[], None], period: float | None, tell: Callable[[Exception], None]
    ) -> None:
        self._job, self._period, self._tell = job, period, tell
        self._changed = threading.Condition()  # reentrant, for the sake of signal handlers
        self._wanted = True
        self._hurried = self._busy = self._failed = self._stopped = False
        self.thread = threading.Thread(target=self._run, name="poplar-reporter", daemon=True)

    def wake(self, hurry: bool = False) -> None:
        """Only `hurry` cuts short the pause after a failure."""
        with self._changed:
            if hurry or not self._failed:
                self._wanted = True
                self._hurried |= hurry
                self._changed.notify_all()

    def wait(self, deadline: float, retries: bool) -> bool:
        """Whether the job is done by this monotonic time. Without `retries`, a failure is final."""

        def resting() -> bool:
            return not (self._wanted or self._busy or (self._failed and retries))

        with self._changed:
            left = min(deadline - time.monotonic(), threading.TIMEOUT_MAX)
            self._changed.wait_for(lambda: self._stopped or resting(), left)
            return resting() and not self._failed

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _run(self) -> None:
        pause, pauses = self._period, links.backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._wanted or self._stopped, pause)
                if self._stopped:
                    return
                if self._hurried or not self._failed:
                    pauses = links.backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
                self._wanted, self._hurried, self._busy = False, False, True
            try:
                self._job()
                pause, failed = self._period, False
            except Exception as error:
                self._tell(error)
                asked = error.retry_after if isinstance(error, links.UnavailableError) else 0
                pause, failed = min(asked, _LONGEST_PAUSE) + next(pauses), True
            with self._changed:
                self._busy, self._failed = False, failed
                if failed:
                    self._wanted = self._hurried
                self._changed.notify_all()
