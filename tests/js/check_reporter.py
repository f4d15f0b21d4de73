"""JavaScript's Reporter in Node. It passes Python's tests, and Python reads what it stores."""

import json
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

import poplar
from poplar.task import files
from poplar.task.windows import DAY, LONGEST, Windows
from tests.client.reporter.test_outbox import *  # noqa: F403
from tests.client.reporter.test_state import (  # noqa: F401
    SAMPLE,
    test_a_later_format_is_left_alone,
    test_damage_costs_the_queue_and_the_rest_of_the_window,
    test_the_folder_is_private_and_holds_one_file,
)
from tests.client.reporter.world import NOON, World, query, record
from tests.client.scripted import Pair, raw_server
from tests.js.harness import node

IMPORT = 'import { Reporter } from "./lib/index.js";'


class Remote:
    """A Reporter in Node, with Python's methods."""

    def __init__(self, call):
        self.flush, self.close = partial(call, "flush"), partial(call, "close")
        self.set_consent = partial(call, "setConsent")
        self.record = lambda value, **details: call("record", value, details)


class NodeWorld(World):
    def __init__(self, process, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.process = process

    def call(self, number, method, *arguments):
        print(json.dumps([time.time(), number, method, *arguments]), file=self.process.stdin)
        result, errors = json.loads(self.process.stdout.readline())
        self.errors += [getattr(poplar, name)(message) for name, message in errors]
        return result

    def make(self, on_error, **options):
        options["folder"] = str(self.folder)
        return Remote(partial(self.call, self.call(None, "make", self.path.read_text(), options)))

    def wait(self, seconds):
        super().wait(seconds)
        self.call(None, None)


@pytest.fixture(scope="module")
def process():
    command, pipe = ["node", Path(__file__).with_name("remote.js")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as running:
        yield running
        running.kill()


@pytest.fixture
def world(process, tmp_path, monkeypatch):
    clock = [NOON]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    with ExitStack() as stack:
        yield lambda **given: stack.enter_context(NodeWorld(process, tmp_path, clock, **given))


def test_the_sample_of_format_1_is_read_and_sent(world):
    w = world(windows=Windows(DAY, 20 * DAY))
    shutil.copytree(SAMPLE, w.own)
    (report,) = w.state().reports
    w.wait(8 * DAY)
    w.run()
    assert w.count("c") == [1] and w.uploads[0].body.startswith(report.report)


def test_nothing_leaves_while_the_folder_fails_and_nothing_is_lost(world):
    w = world()
    w.folder.write_text("not a folder")
    reporter = w.reporter()
    reporter.record("a")
    assert not reporter.flush(0.1) and w.leader.requests == []
    w.folder.unlink()
    record(reporter)
    assert w.count("a") == [1]


def test_node_and_python_share_a_folder_and_its_limit(tmp_path):
    script = f"""{IMPORT}
        const reporter = new Reporter(given.task, {{ folder: given.folder }});
        for (let n = 0; n < 5; n++) {{
          reporter.record("a");
          await reporter.flush(240);
        }}
        console.log(0);"""
    with Pair(tmp_path, query=query(), windows=Windows(LONGEST, 0), per_client=20) as pair:
        given = {"task": pair.path.read_text(), "folder": str(tmp_path / "queue")}
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(node, [script] * 3, [given] * 3))
        reporter = poplar.Reporter(*given.values())
        record(reporter, *"b" * 9)
        reporter.close()
    assert pair.count("a", "b") == [15, 5]


@pytest.mark.parametrize("connects", [True, False], ids=["silent", "no connection"])
def test_a_program_ends_before_its_request_gives_up_and_keeps_the_value(
    tmp_path, monkeypatch, connects
):
    script = f"""{IMPORT}
        const errors = [];
        new Reporter(given, {{ onError: (error) => errors.push(error.message) }}).record("a");
        process.on("exit", () => console.log(JSON.stringify(errors)));"""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with ExitStack() as stack:
        if connects:
            address = stack.enter_context(raw_server(lambda _: None))
        else:  # A listener whose backlog is full leaves further connections unanswered.
            full = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
            stack.enter_context(socket.create_connection(full.getsockname()))
            address = "{}:{}".format(*full.getsockname())
        urls = {role: f"http://{address}/{role}" for role in ("leader", "helper")}
        files.create(tmp_path / "task", query=query(), **urls)
        errors = node(script, (tmp_path / "task/task.toml").read_text())
    assert "in time" not in str(errors)
    (stored,) = tmp_path.glob("poplar/*/state.*")
    assert b'"index":"YQEAAA=="' in stored.read_bytes()
