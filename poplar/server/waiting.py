"""How a server's loops wait: for an event, and between attempts that fail."""

import asyncio
import time
from contextlib import suppress

from poplar.errors import PoplarError
from poplar.server.exchange import log
from poplar.task import links
from poplar.task.links import UnavailableError


class Signal:
    """Wakes those who are waiting at that moment."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    async def wait(self, seconds: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._event.wait()


class Retries:
    """One loop's latest error, and its pauses between attempts."""

    def __init__(self, name: str) -> None:
        self.error: PoplarError | None = None
        self._name = name
        self._since = 0.0
        self._logged: str | None = None
        self._delays = links.backoff()
        self._wanted = False
        self._wake = Signal()

    @property
    def stalled(self) -> bool:
        """Whether it will take an operator, and not just time."""
        return self.error is not None and not isinstance(self.error, UnavailableError)

    @property
    def waited(self) -> float:
        """The seconds for which nothing has worked."""
        return time.monotonic() - self._since if self.error else 0.0

    def show(self, error: Exception, seconds_ago: float = 0) -> None:
        """Make known what is wrong, or has been for that long."""
        if self.error is None:
            self._since = time.monotonic() - seconds_ago
        self.error = error if isinstance(error, PoplarError) else PoplarError("internal error")
        if str(self.error) != self._logged:
            self._logged = str(self.error)
            trace = None if error is self.error else error
            log.warning("%s waits: %s", self._name, self.error, exc_info=trace)

    async def pause(self, error: Exception, seconds: float | None = None) -> None:
        # An attempt that began before `retry_now` may have failed for a cause that is gone.
        if not self._wanted:
            self.show(error)
            await self._wake.wait(seconds or next(self._delays))
        self._wanted = False

    def retry_now(self) -> None:
        """End the pause, and forget the error unless it comes again."""
        self.error, self._wanted = None, True
        self._wake.fire()

    def succeeded(self) -> None:
        if self._logged:
            log.info("%s goes on", self._name)
            self._delays = links.backoff()
        self.error = self._logged = None
