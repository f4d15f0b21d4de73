import ssl
from itertools import islice

import pytest
import trustme

from poplar import InputError
from poplar.task import links

CA = trustme.CA()
PEM = CA.cert_pem.bytes().decode()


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


@pytest.fixture
def proxy(monkeypatch):
    def choose(setting, url="https://a.example/dap", exempt=""):
        monkeypatch.delenv("https_proxy", raising=False)
        monkeypatch.setenv("HTTPS_PROXY", setting)
        monkeypatch.setenv("no_proxy", exempt)
        return links.proxy_for(url)

    return choose


@pytest.mark.parametrize(
    ("setting", "chosen"),
    [
        ("http://p.example:3128/", "http://p.example:3128"),
        ("p.example:3128", "http://p.example:3128"),
        ("HTTPS://[2001:db8::1]:1", "https://[2001:db8::1]:1"),
        ("http://me:s3%40cret@p.example", "http://me:s3%40cret@p.example"),
        ("me:s3/c#r@t@p.example", "http://me:s3%2Fc%23r%40t@p.example"),
    ],
)
def test_a_proxy_is_read_as_people_write_it_and_named_without_its_password(proxy, setting, chosen):
    assert proxy(setting) == chosen
    assert "s3" not in links.route("https://a.example", chosen)


@pytest.mark.parametrize("exempt", ["*", "example", "b.test, .example", "a.example:443"])
def test_no_proxy_exempts_a_host(proxy, exempt):
    assert proxy("p.test", exempt=exempt) is None
    assert proxy("p.test", exempt="b.example,a.example:8") == "http://p.test"


@pytest.mark.parametrize("url", ["https://localhost", "https://[::1]:1", "http://a.example"])
def test_loopback_and_plain_http_never_go_to_a_proxy(proxy, url):
    assert proxy("p.example", url) is None


@pytest.mark.parametrize("setting", ["socks5://me:s3cret@p", "me:s3cret", "http://me:s3cret@"])
def test_a_proxy_that_cannot_be_used_is_refused_and_not_repeated(proxy, setting):
    with pytest.raises(InputError, match="HTTPS_PROXY must look like") as caught:
        proxy(setting)
    assert "s3cret" not in str(caught.value)
