"""Long answers, over a real socket: the helper's signs of life, and the leader's patience."""

import asyncio
import os
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from poplar.errors import AbortError, PoplarError
from poplar.queries.kinds import make_query
from poplar.server import exchange, link
from poplar.server.waiting import Retries
from poplar.task.dap import Problem
from poplar.task.task import AggregatorConfig, Task
from tests.client.scripted import raw_server

SILENCE = 1.0


class SteadyLoop(asyncio.SelectorEventLoop):
    """Its clock skips the spells in which a busy machine does not run this process."""

    seen = now = 0.0

    def time(self):
        real = super().time()
        self.now, self.seen = self.now + min(real - self.seen, SILENCE / 20), real
        return self.now


def run(coroutine):
    async def tick():  # so that the loop itself never sleeps for a whole spell
        while True:
            await asyncio.sleep(SILENCE / 50)

    with asyncio.Runner(loop_factory=SteadyLoop) as runner:
        ticking = runner.get_loop().create_task(tick())
        runner.run(coroutine)
        ticking.cancel()


@asynccontextmanager
async def sender(handler):
    async with RawTestServer(handler) as server:
        task = Task(
            "https://unused.example", str(server.make_url("")), make_query(hidden=True), b""
        )
        helper = link.Link(AggregatorConfig(task, 0, bytes(32), "token"))
        retries = Retries("the test")
        try:
            yield lambda body: helper.send_until_answered(
                "POST", "x", body, 1 << 22, retries, bytes, [exchange.ABORTED]
            )
        finally:
            await helper.close()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(exchange, "HEARTBEAT", 0.02)
    monkeypatch.setattr(link, "SILENCE", SILENCE)


def test_work_longer_than_the_silence_limit_takes_one_round_trip():
    bodies = []

    async def echo(request):
        bodies.append(body := await exchange.read_body(request, 1 << 22))
        work = asyncio.ensure_future(asyncio.sleep(1.5 * SILENCE, body))
        return await exchange.answer(request, work)

    async def main(body):
        async with sender(echo) as send:
            assert await send(body) == body
        assert bodies == [body]

    run(main(bytes(10) + os.urandom(3 * exchange.PIECE)))


def test_a_silent_helper_is_asked_again_and_a_late_refusal_keeps_its_type():
    requests = []

    async def fail():
        await asyncio.sleep(0.1)
        raise AbortError("too many rejected")

    async def handler(request):
        requests.append(await request.read())
        if len(requests) == 1:
            await asyncio.sleep(1.5 * SILENCE)
            return web.Response(body=exchange.ANSWER)
        return await exchange.answer(request, asyncio.ensure_future(fail()))

    async def main():
        async with sender(handler) as send:
            with pytest.raises(Problem, match="too many rejected"):
                await send(b"step")

    run(main())
    assert requests == [b"step", b"step"]


def test_the_link_goes_through_the_proxy_and_shows_it_no_token(monkeypatch):
    heard = []

    def refuse(peer):
        heard.append(peer.recv(1 << 16))
        peer.sendall(b"HTTP/1.1 407 Who are you\r\nContent-Length: 0\r\n\r\n")

    async def ask():
        task = Task("https://leader.test", "https://helper.test", make_query(hidden=True), b"")
        helper = link.Link(AggregatorConfig(task, 0, bytes(32), "s3cret"))
        with pytest.raises(PoplarError, match="the proxy says HTTP 407") as caught:
            await helper.send("GET", "protocols", b"", 0)
        await helper.close()
        assert "mistaken" not in str(caught.value)

    with raw_server(refuse) as address:
        monkeypatch.setenv("https_proxy", f"http://me:mistaken@{address}")
        monkeypatch.setenv("no_proxy", "")
        run(ask())
    assert heard[0].startswith(b"CONNECT helper.test:443") and b"s3cret" not in heard[0]
