"""Both servers behind a real nginx, which has the manual's settings, through several windows."""

import http.client
import os
import re
import shutil
import subprocess
import time

import pytest

from poplar.task import dap
from poplar.task.dap import ReportError
from poplar.task.windows import Windows
from tests.cli.running import poplar
from tests.server.harness import HOST, ROOT, Deployment, until
from tests.server.test_alerts import RULES, promtool
from tests.server.test_windows import QUERY, stamped

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
WINDOWS = Windows(2, 3)

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not NGINX, reason="nginx is absent")]


def start_nginx(deployment):
    """Only the ports and the files' paths differ from the manual's."""
    (block,) = re.findall(r"(?s)```nginx\n(.*?)```", (ROOT / "docs/operations.md").read_text())
    block = re.sub(r"/etc/poplar/\w+\.pem", str(deployment.pem), block)
    sites = "".join(
        block.replace("listen 8443", f"listen {HOST}:{server.public_port}").replace(
            ":8080;", f":{server.port};"
        )
        for server in deployment.servers
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (deployment.folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid nginx.pid; events {{}} http {{ {scratch}\n{sites} }}"
    )
    nginx = subprocess.Popen([NGINX, "-p", deployment.folder, "-c", "nginx.conf", "-e", "stderr"])
    deployment.stack.callback(nginx.wait)
    deployment.stack.callback(nginx.kill)
    until(lambda: nginx.poll() is not None or (deployment.folder / "nginx.pid").exists())
    assert nginx.poll() is None


def through_nginx(server, method, path, body=None):
    context = server.deployment.client_context
    connection = http.client.HTTPSConnection(HOST, server.public_port, context=context)
    try:
        connection.request(method, path, body, {"Content-Type": dap.UPLOAD_TYPE})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_windows_outlast_an_outage_a_rotation_a_late_report_and_a_small_window(tmp_path):
    roles = ("leader", "helper")
    with Deployment(tmp_path, QUERY, proxied=roles, min_batch=5, windows=WINDOWS) as deployment:
        leader, helper = deployment.servers
        path = f"/tasks/{deployment.task.name}/reports"

        def upload(reports):
            body = b"".join(report.encode() for report in reports)
            status, answer = through_nginx(leader, "POST", path, body)
            assert status == 200
            return [error for _, error in dap.decode_errors(answer)]

        def keys():
            answers = (through_nginx(s, "GET", "/hpke_config")[1] for s in deployment.servers)
            return [dap.decode_configs(answer)[0] for answer in answers]

        def results(count):
            until(lambda: len(deployment.collector.history().results) >= count, pause=0.2)
            return deployment.collector.history().results

        for server in deployment.servers:
            server.pem, server.flags = None, ["--rotate-keys", "4s"]
        start_nginx(deployment)
        deployment.start()
        for name in (*roles, "collector", "task"):
            run = poplar("check", deployment.files / f"{name}.toml")
            assert run.exit_code == 0, run.output
        assert through_nginx(leader, "GET", "/metrics")[0] == 404

        old = keys()
        first = int(time.time()) // WINDOWS.every + 1
        reports = stamped(deployment, first, "aaaaaa", old)
        assert upload(reports) == []
        until(lambda: all(new != key for new, key in zip(keys(), old, strict=True)), pause=0.2)

        new = keys()
        helper.kill()
        small = max(first, int(time.time()) // WINDOWS.every) + 1
        reports = stamped(deployment, small, "bb", old) + stamped(deployment, small + 1, "bbb", new)
        assert upload(reports) == []
        assert "FAILED  helper address" in poplar("check", deployment.files / "task.toml").stdout
        until(lambda: time.time() > WINDOWS.closes(small + 1), pause=0.1)
        assert upload(stamped(deployment, small, "b", new)) == [ReportError.REPORT_DROPPED]
        until(lambda: leader.metric("poplar_waiting"), pause=0.1)
        assert leader.metric("poplar_held_up") == 0  # nginx's 502 needs no operator.

        leader.kill()
        deployment.start()
        whole, joined = results(2)
        assert (whole.counts, joined.counts) == ({"a": 6}, {"b": 5})
        times = (time.gmtime(window * WINDOWS.every) for window in (small, small + 2))
        assert list(joined.window.values()) == [time.strftime("%FT%TZ", t) for t in times]
        account = deployment.collector.status().account
        assert account["acknowledged"] == account["counted"] == 11
        for server in deployment.servers:
            assert server.metric("poplar_last_result_age_seconds", task=deployment.task.name) > 0

        # A body over nginx's usual limit of 1 MB gets to the leader too.
        assert upload(reports[:1] * (2_000_000 // deployment.task.report_size))
        scraped = leader.request("GET", "/metrics").body.decode()
        watched = set(re.findall(r"\b(?:poplar|process)_\w+", RULES.read_text()))
        absent = {name for name in watched if not re.search(f"(?m)^{name}[ {{]", scraped)}
        assert absent == {"poplar_certificate_expiry_timestamp_seconds"}  # which is nginx's
        if shutil.which("promtool"):
            promtool("check", "metrics", stdin=scraped)
