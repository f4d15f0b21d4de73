"""One server, many tasks: SIGHUP, retiring, and keys that rotate."""

import asyncio
import os
import shutil
import signal
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp.test_utils import TestClient, TestServer

from poplar.client.sender import Sender
from poplar.errors import PoplarError, ProtocolError
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server import intake, routes
from poplar.server.host import Host
from poplar.server.service import Shared
from poplar.server.workers import LocalWorkers
from poplar.store.data import DataFolder
from poplar.task import dap, files
from tests.server.harness import HOST, ROOT, Deployment, until

QUERY = make_query(threshold=Threshold.parse(3), max_bytes=1, stride=4)


def reload(server):
    """SIGHUP, and what the server logs of it."""
    before = len(server.log())
    server.process.send_signal(signal.SIGHUP)
    until(lambda: any(word in server.log()[before:] for word in ("reloaded", "keeping the old")))
    return server.log()[before:]


def add(first, name, **settings):
    other = first.another(name, QUERY, min_batch=5, **settings)
    for server in first.servers:
        shutil.copy(other.files / f"{server.role}.toml", server.paths[0] / f"{name}.toml")
        assert "reloaded" in reload(server)
    return other


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("host"), QUERY, min_batch=5) as deployment:
        for server in deployment.servers:
            (folder := deployment.folder / f"{server.role}-tasks").mkdir()
            shutil.copy(server.paths[0], folder / "first.toml")
            server.paths, server.flags = [folder], ["--memory", "1KB"]
        yield deployment.start()


def test_tasks_come_and_go_and_no_upload_is_dropped(first):
    sent, statuses, stop = [], set(), threading.Event()

    def upload():
        while not stop.is_set():
            statuses.add(first.upload(first.sender.report("a"))[::2])
            sent.append("a")

    (uploader := threading.Thread(target=upload)).start()
    try:
        second = add(first, "second")
        second.submit("bbbbb")
        (first.leader.paths[0] / "second.toml").rename(first.folder / "away")
        assert "no longer served" in reload(first.leader)
        assert second.ask("GET", "status").json()["type"].endswith("unrecognizedTask")
        (first.folder / "away").rename(first.leader.paths[0] / "second.toml")
        reload(first.leader)
        until(lambda: len(sent) > 5)
    finally:
        stop.set()
        uploader.join()
    assert statuses == {(200, b"")}
    for deployment in (first, second):
        deployment.ask("POST", "collections")
    assert (first.collect().counts, second.collect().counts) == ({"a": len(sent)}, {"b": 5})
    assert first.leader.metric("poplar_acknowledged_reports", task=second.task.name) == 5
    assert 0 < first.leader.metric("poplar_last_result_age_seconds", task=second.task.name) < 600
    theirs = second.leader.config.collector_token
    assert first.leader.request("GET", "status", token=theirs).status == 401


def test_tokens_and_certificates_are_reloaded_unless_one_is_wrong(first):
    task, leader = add(first, "tokens", upload_token=True), first.leader
    path, (old,), new = leader.paths[0] / "tokens.toml", task.leader.config.upload_tokens, "n" * 30

    def status_with(token):
        headers = {"Content-Type": dap.UPLOAD_TYPE}
        return task.leader.request("POST", "reports", b"", token, headers).status

    def certificate():
        return ssl.get_server_certificate((HOST, leader.port))

    before, pem = certificate(), first.pem.read_bytes()
    edit(path, f'"{old}"', f'["{old}", "{new}"]')
    first.pem.write_bytes(pem[:100])
    assert "keeping the old settings" in reload(leader)
    assert (status_with(old), status_with(new), certificate()) == (200, 401, before)
    assert leader.metric("poplar_reload_failed") == 1

    past = datetime.now(UTC) - timedelta(days=1)
    for cause, wrong in (
        ("expired", first.authority.issue_cert(HOST, not_after=past)),
        ("mismatch", first.authority.issue_cert("other.test")),
    ):
        wrong.private_key_and_cert_chain_pem.write_to_path(first.pem)
        assert cause in reload(leader) and certificate() == before

    first.authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(first.pem)
    reload(leader)
    assert (status_with(old), status_with(new)) == (200, 200) and certificate() != before
    assert leader.metric("poplar_reload_failed") == 0
    edit(path, f'"{old}", ', "")
    reload(leader)
    assert (status_with(old), status_with(new)) == (401, 200)


def test_a_retired_task_takes_no_report_and_still_gives_its_results(first):
    task = add(first, "retired")
    task.submit("ccccc")
    edit(first.leader.paths[0] / "retired.toml", "format = 1", "format = 1\nretired = true")
    reload(first.leader)
    with pytest.raises(ProtocolError, match="the task is retired"):
        task.submit("c")
    assert task.status()["retired"] and task.collect().counts == {"c": 5}


def test_a_task_whose_store_is_gone_never_starts_again_and_stops_no_other(first):
    task = add(first, "lost")
    first.helper.stop()
    task.helper.store.rename(first.folder / "lost store")
    first.helper.start()
    assert "cannot start again without its store" in first.helper.log()
    assert first.helper.metric("poplar_task_up", task=task.task.name) == 0
    for deployment in (first, task):
        deployment.submit("ddddd")
    with pytest.raises(PoplarError, match="cannot open the task's store"):
        task.collect()
    assert first.collect().counts == {"d": 5}
    (first.folder / "lost store").rename(task.helper.store)
    reload(first.helper)
    assert task.collect().counts == {"d": 5}


def test_a_damaged_store_stops_no_other_task_in_a_collection_or_at_a_start(first):
    task = add(first, "damaged")
    task.submit("eeeee")
    task.settle()
    (shares,) = task.leader.store.glob("shares/*")
    shares.write_bytes(bytes(shares.stat().st_size))
    with pytest.raises(PoplarError, match="held up"):
        task.collect()
    first.submit("fffff")
    assert first.collect().counts == {"f": 5}

    first.leader.stop()
    (task.leader.store / "store.db").write_bytes(b"no database" * 999)
    first.leader.start()
    assert task.ask("GET", "status").status == 500
    first.submit("ggggg")
    assert first.collect().counts == {"g": 5}


SILENT_DNS = """
import os, socket, time
real = socket.getaddrinfo
def silent(host, *arguments, **keywords):
    if host != "silent.invalid":
        return real(host, *arguments, **keywords)
    while os.path.exists(__file__):
        time.sleep(0.1)
    raise socket.gaierror("no answer")
socket.getaddrinfo = silent
"""


def test_tasks_that_wait_for_a_name_server_stop_no_other(tmp_path):
    """They are more than the threads of asyncio's own pool, in which it looks names up."""
    with Deployment(tmp_path, QUERY, min_batch=5) as deployment:
        leader, tasks = deployment.leader, min(32, os.cpu_count() + 4)
        (hook := tmp_path / "sitecustomize.py").write_text(SILENT_DNS)
        leader.env = os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}", "no_proxy": "*"}
        urls = {"leader": deployment.task.leader, "helper": "https://silent.invalid"}
        for n in range(tasks):
            files.create(tmp_path / str(n), query=QUERY, **urls)
            leader.paths.append(tmp_path / str(n) / "leader.toml")
        leader.start()

        def status(path):
            config = files.load_aggregator(path)
            route = f"/tasks/{config.task.name}/status"
            return leader.request("GET", route, token=config.collector_token).json()

        try:
            with ThreadPoolExecutor(tasks) as pool:
                assert all(each["helper_error"] for each in pool.map(status, leader.paths[1:]))
            (key,) = dap.decode_configs(leader.request("GET", "/hpke_config").body)
            report = Sender(deployment.sender.task, None, 0, (key, key)).report("a")
            assert deployment.upload(report)[::2] == (200, b"")
        finally:
            hook.unlink()


def test_one_server_refuses_both_sides_of_a_task(first):
    (path := first.leader.paths[0] / "both.toml").write_bytes(
        (first.files / "helper.toml").read_bytes()
    )
    assert "would read every string" in reload(first.leader)
    path.unlink()


def test_keys_rotate_and_an_old_one_opens_reports_until_it_is_erased(tmp_path):
    def published(server):
        return dap.decode_configs(server.request("GET", "/hpke_config").body)

    with Deployment(tmp_path, QUERY, min_batch=5) as deployment:
        leader = deployment.leader
        leader.flags = ["--rotate-keys", "2s"]
        deployment.start()
        old = published(leader)
        reports = [deployment.sender.report("a") for _ in range(2)]
        until(lambda: published(leader) != old)
        rotated = time.monotonic()
        assert deployment.upload(reports[0]).body == b""
        until(lambda: deployment.upload(reports[1]).body, pause=0.2)
        assert time.monotonic() - rotated > 3
        deployment.submit("aaa")  # The client is told that its key is old, and fetches the new one.
        assert deployment.collect().counts == {"a": 5}


def test_a_task_that_is_taken_away_gives_back_the_room_of_its_uploads(tmp_path, monkeypatch):
    files.create(tmp_path, leader="http://localhost:1", helper="http://localhost:2", query=QUERY)
    config, opening = files.load_aggregator(tmp_path / "helper.toml"), threading.Event()
    monkeypatch.setattr("poplar.server.host._GRACE", 0)

    async def run(data):
        host = Host(data, Shared(LocalWorkers(1, None), data.keys), 60)
        await host.apply([config])
        service = host.served[config.task.name].server.service

        def open_slowly(body):
            opening.set()
            until(lambda: service.stopping)
            time.sleep(0.1)
            return []

        service.open = open_slowly
        async with TestClient(TestServer(routes.application(host))) as client:
            path, body = f"/tasks/{config.task.name}/v1/shares/0", bytes(intake.ALLOWANCE + 1)
            headers = {"Authorization": f"Bearer {config.helper_token}"}
            sending = asyncio.create_task(client.put(path, data=body, headers=headers))
            await asyncio.to_thread(opening.wait, 30)
            assert host.shared.room.held == 1
            await host.apply([])
            await asyncio.wait([sending], timeout=10)
            assert host.shared.room.held == 0
            await asyncio.gather(sending, return_exceptions=True)

    with closing(DataFolder(tmp_path / "data")) as data:
        asyncio.run(run(data))
