"""A time-out covers every wait without progress, and cuts no healthy transfer short."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from poplar.client.endpoint import Endpoint
from poplar.task.links import UnavailableError
from tests.client.scripted import Answer, Server, raw_server

HEAD = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n"


def outcome(serve, scheme="http", body=None, patience=0.5, thinking=0):
    """The answer or the error, and the seconds that it took."""
    with raw_server(serve) as address:
        endpoint, start = Endpoint("leader", f"{scheme}://{address}", None), time.monotonic()
        try:
            got = endpoint.request(
                "POST", "x", body, patience=patience, limit=1 << 20, thinking=thinking
            )
        except UnavailableError as error:
            got = error
        return got, time.monotonic() - start


def together(cases):
    """The cases only wait, so they run at once."""
    with ThreadPoolExecutor(len(cases)) as pool:
        futures = {name: pool.submit(outcome, **case) for name, case in cases.items()}
    return {name: future.result() for name, future in futures.items()}


def frozen(peer):
    pass


def dripping(start, drop, count=200, pause=0.1):
    def serve(peer):
        peer.sendall(start)
        for _ in range(count):
            time.sleep(pause)
            peer.sendall(drop)

    return serve


def reading_slowly(peer):
    with peer.makefile("rb") as stream:
        while b"!" not in stream.read1(1 << 15):
            time.sleep(0.04)
    peer.sendall(HEAD % 0)


def test_every_wait_without_progress_ends_in_time():
    cases = {
        "handshake": {"serve": frozen, "scheme": "https", "thinking": 30},
        "send": {"serve": frozen, "body": bytes(16 << 20), "thinking": 30},
        "answer": {"serve": frozen},
        "answer to a long poll": {"serve": frozen, "thinking": 0.3},
        "dribbled handshake": {"serve": dripping(b"\x16\3\3\x20\0", b"\2"), "scheme": "https"},
        "dribbled headers": {"serve": dripping(b"HTTP/1.1 200 OK\r\nX: ", b"x")},
        "endless interim answers": {"serve": dripping(b"", b"HTTP/1.1 100 Continue\r\n\r\n")},
        "dribbled body": {"serve": dripping(HEAD % 1000, b"x"), "thinking": 30},
        "half a body": {"serve": dripping(HEAD % 10**6 + bytes(500_000), b"")},
    }
    for name, (got, seconds) in together(cases).items():
        assert isinstance(got, UnavailableError) and 0.45 < seconds < 4, (name, got, seconds)


def test_a_healthy_transfer_may_take_longer_than_the_timeout():
    late = dripping(b"", HEAD % 0, 1, 1.2)
    cases = {
        "download": {"serve": dripping(HEAD % 1500, bytes(100), 15)},
        "upload": {"serve": reading_slowly, "body": bytes(1 << 20) + b"!"},
        "long poll": {"serve": late, "thinking": 3},
        "only attempt": {"serve": late, "patience": 0},
    }
    for name, (got, seconds) in together(cases).items():
        assert isinstance(got, bytes) and seconds > 1, (name, got, seconds)


def test_a_name_that_resolves_too_late_ends_in_time_and_sends_nothing(monkeypatch):
    resolve, resolved, heard = socket.getaddrinfo, threading.Event(), []
    hung_up = threading.Event()
    with raw_server(lambda peer: (heard.append(peer.recv(99)), hung_up.set())) as address:
        monkeypatch.setattr(socket, "getaddrinfo", lambda *a: resolved.wait(20) and resolve(*a))
        with pytest.raises(UnavailableError, match=r"cannot reach .*timed out"):
            Endpoint("leader", f"http://{address}", None).request("GET", "", patience=0.1, limit=0)
        resolved.set()
        assert hung_up.wait(20) and heard == [b""]


def test_a_request_is_made_where_no_thread_can_start(monkeypatch):
    start = threading.Thread.start

    def only_the_servers(thread):
        if threading.current_thread() is threading.main_thread():
            raise RuntimeError("can't create new thread at interpreter shutdown")
        start(thread)

    with Server(lambda _: Answer(body=b"fine")) as server:
        monkeypatch.setattr(threading.Thread, "start", only_the_servers)
        assert (
            Endpoint("leader", server.url, None).request("GET", "", patience=0, limit=4) == b"fine"
        )
        monkeypatch.undo()
