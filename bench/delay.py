"""A TCP proxy on loopback that adds round-trip time and counts bytes, TLS and HTTP included."""

import asyncio
import threading
from contextlib import suppress

_HOST = "127.0.0.1"
_READ = 1 << 20
_IN_FLIGHT = 256  # reads; far more than a round trip holds, so that bandwidth is not limited


class DelayProxy:
    """Relays `port` to `target` from a thread. Each byte waits half of `round_trip` seconds."""

    def __init__(self, port: int, target: int, round_trip: float) -> None:
        self.bytes = 0
        self._target = target
        self._delay = round_trip / 2
        self._listening = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._run(port),), daemon=True)
        self._thread.start()
        if not self._listening.wait(10):
            raise OSError(f"the proxy cannot listen on port {port}")

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _run(self, port: int) -> None:
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._relay, _HOST, port, limit=_READ)
        self._listening.set()
        await self._stop.wait()
        server.close()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            await asyncio.sleep(2 * self._delay)  # TCP's own handshake
            far_reader, far_writer = await asyncio.open_connection(_HOST, self._target, limit=_READ)
            await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))
        writer.close()

    async def _pipe(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        line: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_IN_FLIGHT)

        async def take() -> None:
            with suppress(OSError):
                while data := await reader.read(_READ):
                    self.bytes += len(data)
                    await line.put((self._loop.time() + self._delay, data))
            await line.put((0, b""))

        taking = asyncio.create_task(take())
        try:
            while (item := await line.get())[1]:
                await asyncio.sleep(item[0] - self._loop.time())
                writer.write(item[1])
                await writer.drain()
        finally:
            taking.cancel()
            writer.close()
