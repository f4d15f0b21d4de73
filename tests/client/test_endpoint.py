import base64
import select
import socket
import ssl
import sys
import time

import pytest
import trustme

from poplar import DecodeError, InputError, PoplarError, ProtocolError
from poplar.client.endpoint import Endpoint
from poplar.task import links
from poplar.task.dap import Problem
from poplar.task.links import UnavailableError
from tests.client.scripted import Answer, Server, raw_server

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


@pytest.mark.parametrize("token", ["s3cret\n", " s3cret\r\n", "\ufeffs3cret"])
def test_a_token_may_come_with_its_line_end(token):
    with Server() as server:
        Endpoint("leader", server.url, None, token).request("GET", "x", patience=0, limit=0)
    assert server.requests[0].headers["Authorization"] == "Bearer s3cret"


def test_a_refused_token_is_called_so_whatever_the_server_says():
    with Server(lambda _: Answer(401)) as server, pytest.raises(Problem, match="refused the token"):
        call(server.url)


@pytest.mark.parametrize("status", [200, 400, 301])
def test_a_damaged_answer_of_any_status_is_asked_for_again(sleeps, status):
    headers = {links.CHECKSUM_HEADER: links.checksum(b"fine")}
    with Server(lambda _: Answer(200, b"fine", headers)) as server:
        server.script = [Answer(status, b"fin", headers)] * 2
        with pytest.raises(UnavailableError, match="damaged"):
            call(server.url, patience=0)
        assert call(server.url) == b"fine"
    assert server.requests[0].headers[links.CHECKSUM_HEADER] == links.checksum(b"body")


def test_an_answer_that_cannot_be_parsed_is_asked_for_again_and_then_named():
    def parse(body):
        if not body.isdigit():
            raise DecodeError("it is no number")
        return int(body)

    with Server(lambda _: Answer(body=b"<html>")) as server:
        server.script = [Answer(body=b"1?"), Answer(body=b"12")]
        endpoint = Endpoint("leader", server.url, None)
        assert endpoint.request("GET", "x", patience=30, limit=9, parse=parse) == 12
        with pytest.raises(ProtocolError, match="it is no number"):
            endpoint.request("GET", "x", patience=0.1, limit=9, parse=parse)
    assert len(server.requests) > 3


def test_plain_http_is_named_where_tls_was_expected():
    with (
        raw_server(lambda peer: peer.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")) as address,
        pytest.raises(ProtocolError, match="does not speak TLS"),
    ):
        call(f"https://{address}", PEM)


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_gets_its_password_and_never_the_token(monkeypatch, tmp_path, scheme):
    heard, login = [], base64.b64encode("me:p@ss/wörd".encode())
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert("127.0.0.1").configure_cert(tls)
    CA.cert_pem.write_to_path(tmp_path / "roots")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots"))
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setattr(links, "client_context", links.client_context.__wrapped__)  # not cached

    def tunnel(peer):
        with tls.wrap_socket(peer, server_side=True) if scheme == "https" else peer as near:
            heard.append(near.recv(1 << 16))
            if login not in heard[-1]:
                near.sendall(b"HTTP/1.1 407 Who are you\r\n\r\n")
                return
            with socket.create_connection(("127.0.0.1", int(server.url.split(":")[2]))) as far:
                near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                while data := (ready := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                    (far if ready is near else near).sendall(data)

    with tls_server("leader.test") as server, raw_server(tunnel) as address:
        monkeypatch.setenv("https_proxy", f"{scheme}://me:p%40ss/wörd@{address}")
        assert call("https://leader.test", PEM) == b"fine"
        with pytest.raises(ProtocolError, match="not trusted"):
            call("https://other.test", PEM)
        monkeypatch.setenv("https_proxy", f"{scheme}://me:mistaken@{address}")
        with pytest.raises(PoplarError, match=f"through the proxy {address}: .* 407") as caught:
            call("https://leader.test", PEM)
    assert heard[0].startswith(b"CONNECT leader.test:443") and b"s3cret" not in heard[0]
    assert server.requests[0].headers["Host"] == "leader.test"
    assert "Proxy-Authorization" not in server.requests[0].headers
    assert "mistaken" not in str(caught.value)


@pytest.mark.skipif(sys.platform != "linux", reason="a reset discards the answer on other systems")
@pytest.mark.parametrize("secure", [False, True])
def test_a_refusal_is_heard_though_the_connection_closes_during_the_upload(secure):
    with tls_server("127.0.0.1") if secure else Server() as server:
        server.body_limit = 1 << 20
        with pytest.raises(Problem, match="413"):
            Endpoint("leader", server.url, PEM).request(
                "POST", "x", bytes(16 << 20), patience=0, limit=0
            )
