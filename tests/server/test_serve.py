"""One server's front: DAP uploads, tokens, limits, logs and stopping."""

import gzip
import http.client
import os
import resource
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from poplar.errors import InputError
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server import exchange, intake, listener
from poplar.server.serve import serve
from poplar.server.settings import Settings
from poplar.task import dap, hpke, opening
from poplar.task.dap import ReportError
from tests.server.harness import HOST, ROOT, Deployment, until

QUERY = make_query(threshold=Threshold.parse(2), max_bytes=1)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    with Deployment(folder, QUERY, min_batch=10_000, upload_token=True, base="/dap") as deployment:
        yield deployment.start()


def connect(server):
    plain = socket.create_connection((HOST, server.port), 30)
    return server.deployment.client_context.wrap_socket(plain, server_hostname=HOST)


def upload_head(live, *lines):
    start = f"POST /dap/tasks/{live.task.name}/reports HTTP/1.1", "Host: x"
    known = f"Authorization: Bearer {live.sender.token}", f"Content-Type: {dap.UPLOAD_TYPE}"
    return "\r\n".join((*start, *known, *lines, "", "")).encode()


def status_of(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status


def sealed(live, *, plaintext=None, public=None, **metadata):
    """A report that is encrypted properly, whatever is wrong inside."""
    task, scheme = live.task, live.task.scheme
    now = dap.Metadata(os.urandom(16), int(time.time()) // task.time_precision)._replace(**metadata)
    public = bytes(scheme.public_share_size) if public is None else public
    plaintext = plaintext or dap.encode_plaintext(bytes(scheme.input_share_size))
    aad = dap.encode_aad(task.id, task.configuration, now, public)
    shares = (hpke.seal(key, i, aad, plaintext) for i, key in enumerate(live.sender.keys()))
    return dap.Report(now, public, *shares)


def test_each_server_publishes_its_own_cacheable_key(live):
    responses = [server.request("GET", "/dap/hpke_config") for server in live.servers]
    for response in responses:
        assert response.headers["Content-Type"] == dap.CONFIG_LIST_TYPE
        assert response.headers["Cache-Control"] == "max-age=86400"
    assert len({hpke.choose(dap.decode_configs(r.body)).public_key for r in responses}) == 2


def test_bad_reports_get_their_errors_in_order_and_the_good_ones_count_once(live):
    good, other, size = sealed(live), sealed(live), live.task.scheme.input_share_size
    public, ours = live.task.scheme.public_share_size, other.leader
    bad = [
        (sealed(live, time=good.metadata.time + 2), ReportError.REPORT_TOO_EARLY),
        (sealed(live, extensions=b"\0\x17\0\0"), ReportError.INVALID_MESSAGE),
        (sealed(live, public=bytes(public - 1)), ReportError.INVALID_MESSAGE),
        (sealed(live, public=b"\xff" * public), ReportError.INVALID_MESSAGE),
        (sealed(live, plaintext=dap.encode_plaintext(b"\xff" * size)), ReportError.INVALID_MESSAGE),
        (other._replace(helper=other.helper._replace(enc=b"short")), ReportError.INVALID_MESSAGE),
        (other._replace(leader=good.leader), ReportError.HPKE_DECRYPT_ERROR),
        (
            other._replace(leader=ours._replace(config_id=ours.config_id ^ 1)),
            ReportError.OUTDATED_CONFIG,
        ),
        (
            sealed(live, id=good.metadata.id, public=b"\1" + bytes(public - 1)),
            ReportError.REPORT_REPLAYED,
        ),
    ]
    before = live.status()["pending"]
    body = b"".join(report.encode() for report in (good, *(r for r, _ in bad), good, other))
    for _ in range(2):
        response = live.upload(body)
        assert (response.status, response.headers["Content-Type"]) == (200, dap.UPLOAD_ERRORS_TYPE)
        assert dap.decode_errors(response.body) == [(r.metadata.id, error) for r, error in bad]
        assert live.status()["pending"] == before + 2
    assert live.upload(good.encode())[::2] == live.upload(b"")[::2] == (200, b"")
    assert live.leader.metric("poplar_reports_total", outcome="outdated_config") == 2


def test_a_page_on_any_origin_may_upload_and_fetch_keys_and_nothing_else(live):
    def ask(server, method, path, **headers):
        answer = server.request(method, path, headers={"Origin": "https://a.example", **headers})
        assert "Access-Control-Allow-Credentials" not in answer.headers
        return answer.status, answer.headers["Access-Control-Allow-Origin"], answer.headers

    status, origin, headers = ask(live.leader, "OPTIONS", "reports")
    assert (status, origin, headers["Access-Control-Allow-Methods"]) == (204, "*", "POST")
    assert "Authorization" in headers["Access-Control-Allow-Headers"]
    assert ask(live.leader, "POST", "reports")[:2] == (401, "*")
    stranger = f"/dap/tasks/{'A' * 43}/reports"
    assert ask(live.leader, "OPTIONS", stranger)[:2] == (204, "*")
    assert ask(live.leader, "POST", stranger)[:2] == (404, "*")
    for server in live.servers:
        assert ask(server, "OPTIONS", "/dap/hpke_config")[:2] == (204, "*")
        status, origin, headers = ask(server, "GET", "/dap/hpke_config")
        assert (status, origin) == (200, "*")
        assert headers["Date"] and "Date" in headers["Access-Control-Expose-Headers"]
        for path in ("/metrics", "/healthz", "status", "collections", "collections/1"):
            assert ask(server, "OPTIONS", path)[:2] == (405, None)
            assert ask(server, "GET", path)[1] is None


def test_bad_requests_get_problem_documents_and_store_nothing(live):
    before, report, token = live.status()["pending"], sealed(live).encode(), live.sender.token
    cut = live.upload(report + report[:-1])
    assert (cut.status, cut.headers["Content-Type"]) == (400, dap.PROBLEM_TYPE)
    assert cut.json()["type"] == dap.ERROR_URN + "invalidMessage"
    assert cut.json()["taskid"] == live.task.name
    stranger = live.leader.request("POST", f"/dap/tasks/{'A' * 43}/reports", report, token)
    assert (stranger.status, stranger.json()["type"]) == (404, dap.ERROR_URN + "unrecognizedTask")
    assert live.leader.request("POST", "reports", report, token).status == 415
    headers = {"Content-Type": dap.UPLOAD_TYPE, "Content-Encoding": "gzip"}
    assert live.leader.request("POST", "reports", gzip.compress(report), token, headers)[0] == 415
    assert live.leader.request("GET", "reports").headers["Allow"] == "OPTIONS,POST"
    assert live.helper.request("POST", "reports", report).json()["status"] == 404
    assert live.ask("GET", "collections/1").status == 404
    small = live.ask("POST", "collections")
    assert (small.status, small.json()["type"]) == (400, dap.ERROR_URN + "invalidBatchSize")
    assert (live.status()["pending"], live.status()["batches"]) == (before, [])


def test_each_route_takes_its_own_token_only(live):
    config = live.leader.config
    tokens = {role: getattr(config, f"{role}_token") for role in ("collector", "helper")}
    tokens["upload"] = config.upload_tokens[0]
    routes = [
        (live.leader, "upload", "POST", "reports"),
        (live.leader, "collector", "GET", "status"),
        (live.leader, "collector", "POST", "collections"),
        (live.leader, "collector", "GET", "collections/1"),
        (live.leader, "collector", "POST", "collections/1/ack"),
        (live.leader, "collector", "POST", "collections/1/abort"),
        (live.helper, "helper", "PUT", "v1/shares/0"),
        (live.helper, "helper", "PUT", "v1/batches/1"),
        (live.helper, "helper", "POST", "v1/batches/1/steps"),
        (live.helper, "helper", "POST", "v1/batches/1/abort"),
    ]
    for server, owner, method, path in routes:
        for token in (None, tokens[owner][:-1], tokens[owner] + "x", "é"):
            response = server.request(method, path, token=token)
            assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")
        for role, token in tokens.items():
            status = server.request(method, path, token=token).status
            if role == owner:
                assert status not in (401, 403, 500)
            else:  # the helper does not know the other two tokens
                assert status == (403 if server is live.leader else 401)


def test_a_large_body_is_refused_by_its_header_or_as_it_passes_the_limit(live):
    with connect(live.leader) as connection:
        connection.sendall(upload_head(live, f"Content-Length: {exchange.MAX_REPORTS_BODY + 1}"))
        assert status_of(connection) == 413
    with connect(live.leader) as connection:
        connection.sendall(upload_head(live, "Transfer-Encoding: chunked"))
        for _ in range((exchange.MAX_REPORTS_BODY >> 20) + 1):
            connection.sendall(b"100000\r\n" + bytes(1 << 20) + b"\r\n")
        assert status_of(connection) == 413


def test_a_body_of_countless_empty_reports_is_refused_whole(live):
    nothing = dap.Ciphertext(0, b"e", b"p")
    empty = dap.Report(dap.Metadata(bytes(16), 0), b"", nothing, nothing).encode()
    assert len(dap.decode_errors(live.upload(empty * opening.MAX_REPORTS).body)) == 1 << 16
    response = live.upload(empty * (opening.MAX_REPORTS + 1))
    assert (response.status, "at most 65,536" in response.json()["detail"]) == (400, True)


def test_bodies_in_memory_are_bounded_and_the_room_comes_back(live):
    size, report = exchange.MAX_REPORTS_BODY, sealed(live).encode()
    bulk = report * (8 * intake.ALLOWANCE // len(report))

    def crowded_out():  # tried again if the probe gets in before the large bodies have
        with ExitStack() as stack, suppress(OSError):
            for _ in range(intake.MAX_HELD // size):
                connection = stack.enter_context(connect(live.leader))
                connection.sendall(upload_head(live, f"Content-Length: {size}") + bytes(size - 1))
            time.sleep(0.3)
            response = live.upload(bulk)
            assert live.upload(report).status == 200
            return (response.status, response.headers["Retry-After"]) == (503, "1")

    until(crowded_out)
    until(lambda: live.upload(bulk).status == 200)


def test_slow_senders_are_cut_off_while_others_are_served(live):
    def last_words(start, drip):
        plain = start is None
        with (
            socket.create_connection((HOST, live.leader.port)) if plain else connect(live.leader)
        ) as connection:
            connection.sendall(start or b"")
            connection.settimeout(0.5)
            for _ in range(int(4 * exchange.IDLE)):
                try:
                    connection.sendall(drip)
                    return connection.recv(12)
                except TimeoutError:
                    continue
                except OSError:
                    return b""
            return b"still connected"

    body = upload_head(live, "Content-Length: 1000000")
    cases = [
        (None, b"", b""),  # no handshake
        (b"", b"", b""),  # no request
        (b"GET /healthz HTTP/1.1\r\nSlow: ", b"x", b""),
        (body, b"", b"HTTP/1.1 408"),
        (body + bytes(500_000), b"x", b"HTTP/1.1 408"),
    ]
    with ThreadPoolExecutor(len(cases)) as pool:
        words = [pool.submit(last_words, start, drip) for start, drip, _ in cases]
        live.submit(["a"])
        assert [future.result() for future in words] == [expected for _, _, expected in cases]


def test_connections_over_the_limit_are_closed_at_once(live):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2 * listener.MAX_CONNECTIONS), hard))

    def refused():  # tried again if a busy machine lets the first connections time out
        with ExitStack() as stack:
            for _ in range(listener.MAX_CONNECTIONS + 1):
                last = stack.enter_context(socket.create_connection((HOST, live.helper.port)))
            last.settimeout(exchange.IDLE / 2)
            with suppress(TimeoutError):
                return last.recv(1) == b""

    until(refused)
    live.helper.ready()
    assert live.helper.metric("poplar_refused_connections_total") >= 1


def test_200_clients_at_once_see_no_error(live):
    before = live.status()["pending"]
    reports = [live.sender.report("a") for _ in range(200)]
    with ThreadPoolExecutor(200) as pool:
        assert {response[::2] for response in pool.map(live.upload, reports)} == {(200, b"")}
    assert live.leader.metric("poplar_pending_reports") == before + 200
    live.settle()
    assert live.helper.metric("poplar_pending_reports") == before + 200


def test_no_secret_reaches_the_log_even_from_a_malformed_header(live):
    config = live.leader.config
    secrets = [config.upload_tokens[0], config.collector_token, config.helper_token]
    for server in live.servers:
        with connect(server) as connection:
            connection.sendall(upload_head(live, f"Authorization : Bearer {secrets[0]}\1"))
            assert status_of(connection) == 400
        text = server.log() + server.request("GET", "/metrics").body.decode()
        assert "a connection failed" in text and "Traceback" not in text
        for secret in (*secrets, dap.to_base64(config.verify_key), config.verify_key.hex()):
            assert secret not in text


def test_a_second_server_on_the_same_folder_is_refused(live):
    second = subprocess.run(live.leader.command(), capture_output=True, text=True, cwd=ROOT)
    assert second.returncode == 2
    assert "is in use by another server" in second.stderr


def test_tls_cannot_be_left_out_by_accident(live, tmp_path):
    with pytest.raises(InputError, match="would expose the tokens"):
        serve(
            lambda: Settings([live.leader.config]), tmp_path, listen=("0.0.0.0", live.leader.port)
        )
    with pytest.raises(InputError, match="give --tls-cert"):
        serve(lambda: Settings([live.leader.config]), tmp_path)
    with pytest.raises(InputError, match=r"cannot listen on .*: Address already in use$"):
        serve(lambda: Settings([live.leader.config]), tmp_path, behind_proxy=True)


def test_sigterm_stops_a_server_with_requests_under_way(live):
    before = live.status()["pending"]
    with connect(live.leader) as slow, socket.create_connection((HOST, live.leader.port)):
        slow.sendall(upload_head(live, "Content-Length: 1000"))
        live.leader.ready()
        assert live.leader.stop() == 0
        with suppress(OSError):
            assert not slow.recv(12).endswith(b"200")
    assert live.leader.log().endswith("stopped\n") and "Traceback" not in live.leader.log()
    assert not (live.leader.store / "store.db-wal").exists()
    live.leader.start()
    assert live.status()["pending"] == before
