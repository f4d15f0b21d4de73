"""The Reporter's folder and what it holds."""

import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from poplar import DroppedError, PoplarError
from poplar.client.reporter import state
from poplar.client.reporter.folder import Folder
from poplar.task import dap
from poplar.task.windows import DAY
from tests.client.reporter.world import NOON, TODAY, record
from tests.server.harness import until

SAMPLE = Path(__file__).parent / "samples/1"


def test_the_sample_of_format_1_is_read():
    revision, data = Folder(SAMPLE).read()
    sample = state.decode(data)
    assert revision > 0 and state.encode(sample) == data
    assert sample.values == [state.Value(NOON + 8 * DAY, b"c\1\0\0", b"")]
    assert [dap.decode_reports(r.report)[0].metadata.time for r in sample.reports] == [TODAY + 1]
    assert sample.own == sample.stamped == [(TODAY, 1), (TODAY + 1, 1)]
    assert sample.consent and sample.servers.time == NOON


def test_the_folder_is_private_and_holds_one_file(world):
    w = world()
    w.run("a")
    (file,) = w.own.iterdir()
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (w.folder, w.own, file)]
    assert modes == [0o700, 0o700, 0o600]


def test_of_writers_that_race_each_change_is_made_once(tmp_path):
    def append(letter):
        folder = Folder(tmp_path / "queue")
        while not folder.replace((last := folder.read())[0], last[1] + bytes([letter])):
            pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(60)))
    assert sorted(Folder(tmp_path / "queue").read()[1]) == list(range(60))


def test_a_writer_that_was_overtaken_twice_does_not_succeed(tmp_path, monkeypatch):
    folder, link = Folder(tmp_path), os.link

    def late(*names):
        monkeypatch.setattr(os, "link", link)
        assert folder.replace(0, b"first") and folder.replace(1, b"second")
        link(*names)

    monkeypatch.setattr(os, "link", late)
    assert not folder.replace(0, b"late") and not folder.replace(0, b"later")
    assert folder.read() == (2, b"second") and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_no_report_leaves_while_it_cannot_be_counted_on_disk(world, monkeypatch, code):
    def fail(_):
        raise OSError(code, os.strerror(code))

    w = world()
    w.go_offline()
    w.run("a")
    w.go_online()
    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", fail)
        reporter = w.reporter()
        until(lambda: w.told(PoplarError, os.strerror(code)))
        assert w.uploads == []
    record(reporter)
    assert w.count("a") == [1] and len(list(w.own.iterdir())) == 1


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data.replace(b",1]]", b",0]]")])
def test_damage_costs_the_queue_and_the_rest_of_the_window(world, damage):
    w = world()
    w.run("a")
    (file,) = w.own.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    w.run("b")
    w.wait(DAY)
    w.run("c")
    assert w.count("a", "b", "c") == [1, 0, 1] and w.told(DroppedError, "damaged")


def test_a_later_format_is_left_alone(world):
    w, later = world(), state.encode(state.State(format=2))
    Folder(w.own).replace(0, later)
    w.run("a")
    assert Folder(w.own).read() == (1, later) and w.told(PoplarError, "format 2")
    assert w.leader.requests == []
