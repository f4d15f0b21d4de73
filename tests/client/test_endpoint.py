import socket
import ssl
import time

import pytest
import trustme

from poplar import InputError, ProtocolError
from poplar.client.endpoint import Endpoint
from poplar.task.dap import Problem
from poplar.task.links import UnavailableError
from tests.client.scripted import Answer, Server

CA = trustme.CA()
PEM = CA.cert_pem.bytes().decode()


@pytest.fixture
def sleeps(monkeypatch):
    taken = []
    monkeypatch.setattr(time, "sleep", taken.append)
    return taken


def call(url, ca=None, patience=30):
    endpoint = Endpoint("leader", url, ca, "s3cret")
    return endpoint.request("POST", "x", b"body", "a/b", patience=patience, limit=10)


def tls_server(name):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert(name).configure_cert(context)
    return Server(lambda _: Answer(body=b"fine"), context)


def test_passing_failures_are_retried_with_the_same_bytes(sleeps):
    cut = Answer(body=b"ab", headers={"Content-Length": "5"})
    with Server(lambda _: Answer(body=b"fine")) as server:
        server.script = [Answer(429, headers={"Retry-After": "7"}), None, cut, Answer(503)]
        assert call(server.url + "/base/") == b"fine"
    assert [(r.path, r.body) for r in server.requests] == [("/base/x", b"body")] * 5
    assert server.requests[0].headers["Authorization"] == "Bearer s3cret"
    assert len(sleeps) == 4 and sleeps[0] > 7


def test_a_refusal_is_final_and_keeps_its_detail():
    refusal = Answer(401, Problem(401, "no such token", "urn:x").encode())
    with Server(lambda _: refusal) as server, pytest.raises(Problem, match="no such token") as got:
        call(server.url)
    assert (got.value.status, got.value.type, len(server.requests)) == (401, "urn:x", 1)


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_never_takes_the_token_elsewhere(status):
    with Server() as other, Server() as server:
        server.script = [Answer(status, headers={"Location": other.url})]
        with pytest.raises(ProtocolError, match="redirects"):
            call(server.url)
    assert other.requests == []


def test_a_proxy_setting_never_sees_plain_http(monkeypatch):
    with Server() as proxy, Server() as server:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        call(server.url)
    assert (len(proxy.requests), len(server.requests)) == (0, 1)


def test_an_oversized_answer_is_refused():
    big = Answer(body=bytes(11))
    with Server(lambda _: big) as server, pytest.raises(ProtocolError, match="more than 10 bytes"):
        call(server.url, patience=0)


def test_patience_runs_out():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(UnavailableError, match=r"cannot reach the leader at .*refused"):
            call(f"http://127.0.0.1:{closed.getsockname()[1]}", patience=0.1)


def test_a_private_ca_is_trusted_only_when_named(sleeps):
    with tls_server("127.0.0.1") as server:
        for ca in (None, trustme.CA().cert_pem.bytes().decode()):
            with pytest.raises(ProtocolError, match="not trusted"):
                call(server.url, ca)
        assert server.requests == sleeps == []
        assert call(server.url, PEM) == b"fine"


def test_a_certificate_for_another_host_is_refused():
    with tls_server("other.example") as server, pytest.raises(ProtocolError, match="mismatch"):
        call(server.url, PEM)


def test_a_token_cannot_add_a_header():
    with pytest.raises(InputError, match="bearer token") as caught:
        Endpoint("leader", "http://127.0.0.1:1", None, "s3cret\r\nX: y")
    assert "s3cret" not in str(caught.value)
