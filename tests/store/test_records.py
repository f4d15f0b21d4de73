import os
import pickle

import numpy as np
import pytest

from poplar.store import records
from poplar.store.records import DamageError, RecordLog
from poplar.store.source import ReportSource

SIZE = 20


def content(number):
    return bytes(range(number, number + SIZE))


def append(log, start, stop):
    log.append(start, [(content(n)[:3], content(n)[3:]) for n in range(start, stop)])


@pytest.fixture
def log(tmp_path):
    log = RecordLog(tmp_path / "log", SIZE)
    append(log, 0, 3)
    log.rotate()
    append(log, 3, 5)
    append(log, 5, 7)
    return log


def test_any_range_reads_back_across_files(log):
    assert log.view.starts == (0, 3)
    for start in range(8):
        for stop in range(start, 8):
            assert log.view.read(start, stop).tobytes() == b"".join(
                map(content, range(start, stop))
            )


def test_a_source_gives_its_runs_in_order_and_survives_pickling(log):
    source = pickle.loads(pickle.dumps(ReportSource(log.view, np.array([[5, 7], [1, 4]]), 3)))
    order = [5, 6, 1, 2, 3]
    assert len(source) == 5
    for start in range(6):
        for stop in range(start, 6):
            parts = source.read(start, stop)
            assert [part.shape[1] for part in parts] == [16, 3, 1]
            assert all(part.flags.c_contiguous for part in parts)
            assert np.hstack(parts).tobytes() == b"".join(map(content, order[start:stop]))


def test_uncaching_names_only_the_given_records_and_needs_no_support(log, monkeypatch):
    source, size, advised = ReportSource(log.view, np.array([[2, 7]]), 3), log.view.size, []
    monkeypatch.setattr(os, "POSIX_FADV_DONTNEED", 4, raising=False)
    monkeypatch.setattr(os, "posix_fadvise", lambda *call: advised.append(call[1:3]), raising=False)
    source.uncache(0, 3)
    assert advised == [(2 * size, size), (0, 2 * size)]
    monkeypatch.delattr(os, "posix_fadvise")
    source.uncache(0, 3)
    assert np.hstack(source.read(0, 1)).tobytes() == content(2)


def test_every_flipped_bit_is_found_and_its_record_named(log):
    path = log.view.path(3)
    good = path.read_bytes()
    for bit in range(8 * len(good)):
        bad = bytearray(good)
        bad[bit // 8] ^= 1 << bit % 8
        path.write_bytes(bad)
        with pytest.raises(DamageError, match=f"{path.name} .* {3 + bit // 8 // log.view.size}$"):
            log.view.read(0, 7)


def test_whole_records_in_the_wrong_place_or_zeroed_are_found(log):
    path, size = log.view.path(0), log.view.size
    good = path.read_bytes()
    for bad in (good[size : 2 * size] + good[size:], bytes(size) + good[size:]):
        path.write_bytes(bad)
        with pytest.raises(DamageError, match=r"checksum at record 0$"):
            log.view.read(0, 1)


@pytest.mark.parametrize("first", [0, 3])
def test_a_cut_off_or_missing_file_is_found_on_opening_and_on_reading(log, first):
    path = log.view.path(first)
    for damage in (lambda: path.write_bytes(path.read_bytes()[:-1]), path.unlink):
        damage()
        with pytest.raises(DamageError):
            RecordLog(log.view.folder, SIZE).check(np.arange(7))
        with pytest.raises(DamageError, match=path.name):
            log.view.read(0, 7)


def test_uncommitted_records_are_cut_and_files_are_dropped_whole(log):
    log.cut(4)
    assert log.view.path(3).stat().st_size == log.view.size
    log.drop(2, 4)
    assert log.view.starts == (0, 3)
    log.cut(3)
    append(log, 3, 4)
    log.drop(3, 4)
    assert [path.name for path in log.view.folder.iterdir()] == [log.view.path(3).name]
    assert log.view.read(3, 4).tobytes() == content(3)


def test_a_full_file_is_followed_by_a_new_one(log, monkeypatch):
    monkeypatch.setattr(records, "FILE_SIZE", 4 * log.view.size)
    append(log, 7, 8)
    assert log.view.starts == (0, 3, 7)
