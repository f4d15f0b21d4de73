import socket
import ssl
import time
from itertools import islice

import pytest
import trustme

from poplar import InputError, ProtocolError
from poplar.client.endpoint import Endpoint
from poplar.task import links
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


@pytest.mark.parametrize(
    "url",
    [
        "https://a.example",
        "https://a.example:8/dap/",
        "http://127.0.0.1:1",
        "http://[::1]:1",
        "http://localhost",
    ],
)
def test_https_and_loopback_http_are_allowed(url):
    assert links.check_url(url, "leader", False) is None


@pytest.mark.parametrize("host", ["a.example", "192.0.2.1", "localhost.example", "0.0.0.0"])
def test_other_plain_http_needs_the_flag(host):
    with pytest.raises(InputError, match="--allow-http"):
        links.check_url(f"http://{host}", "leader", False)
    links.check_url(f"http://{host}", "leader", True)


@pytest.mark.parametrize(
    "url",
    [
        "a.example",
        "ftp://a",
        "https://",
        "https://u:s3cret@a",
        "https://a?q",
        "https://a#f",
        "https://é",
        "https://a:x",
        "https://a:0",
        "https://a:70000",
        "https://[::1",
        "https://a..b",
        "https://a\n",
        "https://a b",
        "",
    ],
)
def test_a_malformed_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="must look like") as caught:
        links.check_url(url, "leader", True)
    assert "s3cret" not in str(caught.value)


def test_delays_double_up_to_a_cap_with_jitter():
    delays = list(islice(links.backoff(1, 8), 6))
    assert all(top / 2 <= d <= top for d, top in zip(delays, (1, 2, 4, 8, 8, 8), strict=True))
    assert len(set(delays)) == 6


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
        call(server.url)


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


def test_a_private_key_beside_the_ca_is_dropped():
    assert links.certificates(CA.private_key_pem.bytes().decode() + PEM) == PEM
    for bad in ("", "text", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"):
        with pytest.raises(InputError, match="the CA holds"):
            links.certificates(bad)


def test_a_server_needs_a_certificate_with_its_own_key(tmp_path):
    cert, key, wrong = tmp_path / "cert", tmp_path / "key", tmp_path / "wrong"
    issued = CA.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    CA.private_key_pem.write_to_path(wrong)
    assert links.server_context(cert, key).minimum_version >= ssl.TLSVersion.TLSv1_2
    with pytest.raises(InputError, match="not a PEM certificate and its"):
        links.server_context(cert, wrong)
    with pytest.raises(InputError, match="cannot read"):
        links.server_context(cert, tmp_path / "absent")


def test_a_token_cannot_add_a_header():
    with pytest.raises(InputError, match="bearer token") as caught:
        Endpoint("leader", "http://127.0.0.1:1", None, "s3cret\r\nX: y")
    assert "s3cret" not in str(caught.value)
