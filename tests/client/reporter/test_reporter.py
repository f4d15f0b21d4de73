"""The Reporter in a process: its hook, a fork, the exit, and other processes."""

import subprocess
import sys
import threading

import pytest

from poplar import DroppedError, InputError, Reporter, UnavailableError
from poplar.client.reporter import background
from poplar.client.reporter import reporter as module
from poplar.task.windows import LONGEST, Windows
from tests.client.reporter.world import query, record
from tests.client.scripted import Answer, Pair
from tests.server.harness import PATIENCE, until


def test_only_the_constructor_refuses_anything(world):
    w = world()
    for task, folder, options in (
        ("missing.toml", w.folder, {}),
        (w.path, None, {}),
        (w.path, w.folder, {"on_error": 5}),
        (w.path, w.folder, {"token": "a b"}),
    ):
        with pytest.raises(InputError):
            Reporter(task, folder, **options)

    class Broken(dict):
        def __iter__(self):
            raise RuntimeError("broken")

        keys = __iter__

    reporter = w.reporter()
    reporter.record("a", by=Broken())
    reporter.close()
    reporter.record("a")
    assert not reporter.flush() and w.stored == {} and w.told(RuntimeError, "broken")


def test_a_hook_may_raise_and_record(world):
    w = world(per_client=9)

    def hook(error):
        w.errors.append(error)
        reporter.record(None)
        raise SystemExit

    reporter = w.reporter(on_error=hook)
    w.leader.script = [Answer(503)]
    record(reporter, None, "a")
    assert w.count("a") == [1] and list(map(type, w.errors)) == [DroppedError, UnavailableError]


def test_fields_are_read_when_they_are_recorded(world):
    w = world(query=query(by=("c:2",)))
    reporter, by = w.reporter(), {"c": "DE"}
    reporter.record("a", by=by)
    by["c"] = "FR"
    record(reporter)
    assert w.count(w.task.query.vote("a", {"c": "DE"})) == [1]


def test_a_failure_is_tried_again_without_a_flush(world):
    w = world()
    w.leader.script = [Answer(503)]
    w.reporter().record("a")
    until(lambda: w.stored)


def test_a_silent_server_holds_up_neither_the_saving_nor_the_end(world, monkeypatch):
    w, thaw = world(per_client=2), threading.Event()
    w.leader.default = lambda _: thaw.wait(PATIENCE) and None
    reporter = w.reporter()
    reporter.record("a")
    until(lambda: w.leader.requests)
    reporter.record("b")
    until(lambda: len(w.state().values) == 2)
    assert not reporter.flush(0.01)
    monkeypatch.setattr(module, "_EXIT_WAIT", 0.01)
    reporter.close()
    thaw.set()


def test_memory_is_bounded_while_the_disk_fails(world, monkeypatch):
    monkeypatch.setattr(background, "MOST_VALUES", 3)
    w = world(windows=None)
    w.folder.write_text("not a folder")
    reporter = w.reporter()
    for _ in range(9):
        reporter.record("a")
    until(lambda: w.told(Exception, "cannot read the queue"))
    assert w.leader.requests == []
    w.folder.unlink()
    record(reporter)
    assert 3 <= len(w.stored) <= 4 and w.told(DroppedError, "faster than they were saved")


def test_forked_processes_share_the_limit_and_send_each_value_once(tmp_path):
    program = """if True:
        import os, sys, threading, poplar
        from poplar.client.reporter import reporter
        reporter._EXIT_WAIT = 240
        reporter = poplar.Reporter(*sys.argv[1:])
        reporter.record("a")
        poplar.Reporter(sys.argv[1], sys.argv[2] + "-filled", fill=True, consent=False)
        children = []
        while len(children) < 3 and (child := os.fork()):
            children.append(child)
        if child:
            assert all(os.waitpid(child, 0)[1] == 0 for child in children)
        else:
            assert threading.active_count() == 3  # The one that fills does not wait for a value.
            for _ in range(4):
                reporter.record("b")
    """
    with Pair(tmp_path, query=query(), windows=Windows(LONGEST, 0), per_client=10) as pair:
        command = [sys.executable, "-c", program, pair.path.read_text(), tmp_path / "state"]
        subprocess.run(command, check=True, timeout=PATIENCE)
    assert len(pair.stored) == 10 and pair.count("a", "b") in ([1, 9], [0, 10])
