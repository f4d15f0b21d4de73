import hashlib
import os
import random
import shutil
import sqlite3
import stat
import threading
from contextlib import closing
from dataclasses import astuple, replace
from itertools import combinations_with_replacement
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from poplar.errors import InputError, ProtocolError, ResourceError
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.store import records
from poplar.store.batches import State
from poplar.store.database import Database
from poplar.store.records import DamageError
from poplar.store.store import RESERVE, Store
from poplar.task.opening import Accepted, sealed_size
from poplar.task.task import Task
from poplar.task.windows import Span, Windows

QUERY = make_query(threshold=Threshold.parse(2), max_bytes=1)
TASK = Task("https://leader.example", "https://helper.example", QUERY, bytes(32))


def report(report_id=None):
    public = os.urandom(TASK.scheme.public_share_size)
    label = (report_id or os.urandom(16)) + hashlib.sha256(public).digest()
    share = os.urandom(TASK.scheme.input_share_size)
    return Accepted(label, public, share, os.urandom(sealed_size(TASK)))


def opened(folder):
    return closing(Store(folder, TASK, 0))


def run_batch(store, members):
    store.mark_forwarded(store.count)
    return store.start(store.begin(), np.array(members))


def contents(store):
    """All that a count depends on."""
    batch = store.current
    return (
        store.count,
        store.forwarded,
        store.batches,
        store.labels(0, store.count),
        store.append([reported._replace(label=reported.label[:-1] + b"?") for reported in KNOWN]),
        store.journal(batch).get("step"),
        np.hstack(store.source(batch).read(0, batch.reports)).tobytes(),
    )


KNOWN = [(r := report())._replace(label=r.label[:-1] + b"!") for _ in range(6)]


def fill(store):
    store.append(KNOWN[:4])
    store.journal(run_batch(store, [0, 1, 3])).put("step", b"released")
    store.append(KNOWN[4:])
    return contents(store)


def test_everything_survives_reopening(tmp_path):
    with opened(tmp_path) as store:
        before = fill(store)
    with opened(tmp_path) as store:
        assert contents(store) == before
        ids, public, inputs = store.source(store.current).read(2, 3)
        assert (ids.tobytes(), public.tobytes()) == (KNOWN[3].label[:16], KNOWN[3].public_share)
        assert inputs.tobytes() == KNOWN[3].input_share
        assert store.outgoing(4, 6)[2].tobytes() == KNOWN[4].sealed + KNOWN[5].sealed


def test_an_id_is_stored_once_even_after_its_shares_are_gone(tmp_path):
    first, later = report(), report()
    twin = report(first.label[:16])
    with opened(tmp_path) as store:
        assert store.append([first, first, twin]) == [True, True, False]
        batch = run_batch(store, [0])
        store.journal(batch).put("step", b"a share of a count")
        store.append([later])
        store.end(replace(batch, state=State.DONE))
    with opened(tmp_path) as store:
        assert store.append([twin, first]) == [False, True]
        assert (store.count, store.pending) == (2, 1)
        assert store.any_used([first.label[:16]]) and not store.any_used([later.label[:16]])
    everything = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert later.input_share in everything
    for gone in (first.input_share, first.public_share, first.sealed, b"a share of a count"):
        assert gone not in everything


def test_a_refused_batch_gives_its_reports_back(tmp_path):
    with opened(tmp_path) as store:
        store.append(KNOWN[:2])
        batch = store.begin()
        store.append(KNOWN[2:])
        assert (store.pending, store.forwardable) == (4, 2)
        store.end(replace(batch, state=State.REFUSED))
        assert (store.pending, store.forwardable) == (6, 6)
        assert len(store.source(run_batch(store, range(6))).read(0, 6)[0]) == 6


def test_an_aborted_windows_reports_are_known_as_spent_after_later_batches(tmp_path):
    task = replace(TASK, windows=Windows(TASK.time_precision, 0))
    with closing(Store(tmp_path, task, 0)) as store:
        store.append([report()._replace(window=window) for window in (0, 1, 0, 2)])
        for window in (0, 1):
            store.end(replace(store.begin(Span(window, window + 1)), state=State.ABORTED))
        runs = [store.leading_run(start, 4) for start in range(4)]
        assert runs == [(3, True), (2, True), (1, True), (1, False)]


def test_the_space_for_a_running_batch_stays_reserved_until_it_is_loaded(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        store.append([report() for _ in range(50)])
        run_batch(store, range(50))
    free = RESERVE + 25 * TASK.scheme.stored_size
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=free))
    with opened(tmp_path) as store:
        with pytest.raises(ResourceError, match="but for the space that collecting needs"):
            store.append([report()])
        assert store.append([report()], batch_loaded=True) == [True]


def test_the_account_survives_reopening(tmp_path):
    with opened(tmp_path) as store:
        store.append([*KNOWN, report()])
        store.mark_forwarded(7, np.array([1, 6]))
        batch = store.update(store.begin().id, stop=4)
        batch = store.start(batch, store.usable(np.arange(4)))
        assert astuple(store.account) == (7, 0, 0, 2, 5, 0)
        store.end(replace(batch, state=State.DONE, rejected=1), result=b"{}")
    with opened(tmp_path) as store:
        assert astuple(store.account) == (7, 2, 1, 2, 2, 0)
        assert store.usable(np.arange(4, 7)).tolist() == [4, 5]


def test_the_journal_is_written_once(tmp_path):
    with opened(tmp_path) as store:
        fill(store)
        journal = store.journal(store.current)
        journal.put("step", b"released")
        with pytest.raises(ProtocolError, match="already written"):
            journal.put("step", b"another")
        assert (journal.get("step"), journal.get("other")) == (b"released", None)


def test_records_put_together_are_committed_when_the_block_ends_however_it_ends(tmp_path):
    with opened(tmp_path) as store:
        fill(store)
        journal, on_disk = store.journal(store.current), store.journal(store.current)
        with pytest.raises(ProtocolError), journal.together():
            journal.put("first", b"")
            assert (journal.get("first"), on_disk.get("first")) == (b"", None)
            journal.put("first", b"changed")
        assert on_disk.get("first") == b""


def test_a_commit_that_starts_early_runs_beside_the_block_and_ends_with_it(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        fill(store)
        journal, on_disk = store.journal(store.current), store.journal(store.current)
        write, began, computed = Database.write, threading.Event(), threading.Event()

        def slow(*arguments):
            began.set()
            assert computed.wait(60)
            write(*arguments)

        monkeypatch.setattr(Database, "write", slow)
        with journal.together():
            journal.put("early", b"1")
            journal.start_commit()
            assert began.wait(60)
            assert (journal.get("early"), on_disk.get("early")) == (b"1", None)
            journal.put("late", b"2")
            computed.set()
        assert (on_disk.get("early"), on_disk.get("late")) == (b"1", b"2")


def test_an_early_commit_that_fails_fails_the_block_and_nothing_follows_it(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        fill(store)
        journal, write = store.journal(store.current), Database.write

        def fail_once(*_):
            monkeypatch.setattr(Database, "write", write)
            raise ResourceError("the disk is full")

        monkeypatch.setattr(Database, "write", fail_once)
        with pytest.raises(ResourceError, match="full"), journal.together():
            journal.put("early", b"1")
            journal.start_commit()
            journal.put("late", b"2")
        assert (journal.get("early"), journal.get("late")) == (None, None)


def test_only_the_owner_can_read_the_folder(tmp_path):
    (folder := tmp_path / "data").mkdir(0o755)
    with opened(folder) as store:
        fill(store)
        for path in (folder, *folder.rglob("*")):
            assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600), path


def test_an_empty_folder_that_another_user_owns_will_do(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "chmod", refuse)
    with opened(tmp_path) as store:
        assert store.append(KNOWN) == [True] * 6


def test_a_log_that_a_killed_process_left_is_synced_before_use(tmp_path, monkeypatch):
    with opened(tmp_path / "data") as store:
        fill(store)
        killed = shutil.copytree(store.folder, tmp_path / "killed")
    synced = []
    monkeypatch.setattr(records, "_sync", lambda file: synced.append(os.fstat(file).st_ino))
    with opened(killed):
        assert (killed / "store.db-wal").stat().st_ino in synced


def test_a_source_gives_any_range_across_slabs_and_gaps(tmp_path, monkeypatch):
    with opened(tmp_path) as store:
        store.append(KNOWN)
        members = [5, 0, 1, 2, 4]
        reports = store.source(run_batch(store, members))
        monkeypatch.setattr("poplar.store.source._SLAB", 2 * reports.report_size)
        for start, stop in combinations_with_replacement(range(6), 2):
            wanted = (KNOWN[number] for number in members[start:stop])
            assert np.hstack(reports.read(start, stop)).tobytes() == b"".join(
                each.label[:16] + each.public_share + each.input_share for each in wanted
            )


def test_a_folder_serves_one_process_one_task_and_one_role(tmp_path):
    with opened(tmp_path), pytest.raises(InputError, match="in use by another server"):
        Store(tmp_path, TASK, 0)
    with pytest.raises(InputError, match="belongs to this task's leader"):
        Store(tmp_path, TASK, 1)
    with pytest.raises(InputError, match="belongs to another task"):
        Store(tmp_path, replace(TASK, min_batch=7), 0)
    with pytest.raises(InputError, match="Not a directory"):
        Store(tmp_path / "lock" / "data", TASK, 0)


def test_a_later_format_is_refused_by_its_number(tmp_path):
    Store(tmp_path, TASK, 0).close()
    with closing(sqlite3.connect(tmp_path / "store.db")) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="format version 3"):
        Store(tmp_path, TASK, 0)


def test_a_half_written_upload_is_dropped_at_the_next_start(tmp_path):
    with opened(tmp_path) as store:
        before = fill(store)
    last = max((tmp_path / "shares").iterdir())
    good = last.read_bytes()
    last.write_bytes(good + os.urandom(100))
    with opened(tmp_path) as store:
        assert contents(store) == before
    assert last.read_bytes() == good


@pytest.mark.parametrize("crashed", [False, True], ids=["stopped", "crashed"])
def test_damage_to_the_database_is_named_or_changes_nothing(tmp_path, crashed):
    good, copy = tmp_path / "good", tmp_path / "copy"
    with opened(tmp_path / "data") as store:
        before = fill(store)
        if crashed:
            shutil.copytree(store.folder, good)
    if not crashed:
        good = store.folder
    name = "store.db-wal" if crashed else "store.db"
    data = (good / name).read_bytes()
    draw = random.Random(7)
    variants = [None, *(data[:size] for size in range(0, len(data), len(data) // 13))]
    for at in draw.sample([at for at, byte in enumerate(data) if byte], 80):
        variants.append(data[:at] + bytes([data[at] ^ 1 << draw.randrange(8)]) + data[at + 1 :])
    named = 0
    for variant in variants:
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(good, copy)
        (copy / name).unlink()
        if variant is not None:
            (copy / name).write_bytes(variant)
        try:
            with opened(copy) as store:
                assert contents(store) == before
        except (DamageError, InputError) as error:
            assert "store.db" in str(error)
            named += 1
    assert named > len(variants) // 2


def test_a_report_that_comes_again_with_another_window_is_a_replay(tmp_path):
    # After an abort only the helper may know the ID. If it took the report, the leader would
    # propose it in the new window, and the helper would refuse that whole batch.
    task, first = replace(TASK, windows=Windows(3600, 0)), report()._replace(window=4)
    with closing(Store(tmp_path, task, 1)) as store:
        assert store.append([first, first._replace(window=5)]) == [True, False]
        assert store.append([first._replace(window=5), first]) == [False, True]
