"""A server's data folder: its keys, and the move from format 1."""

import base64
import shutil
from contextlib import closing, suppress
from pathlib import Path

import pytest

from poplar.store.data import DataFolder, store_folder
from poplar.store.records import DamageError
from poplar.store.store import Store
from poplar.task.files import load_aggregator
from tests.store.test_formats import STORES


def contents(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


def stored(secret, folder):
    return secret in (data := contents(folder)) or base64.b64encode(secret) in data


def test_a_key_is_published_then_kept_for_the_overlap_and_then_erased(tmp_path):
    with closing(DataFolder(tmp_path)) as data:
        assert data.keys.advance(0, 10, 25)
        (oldest,) = data.keys.pairs
        assert [data.keys.advance(5, 10, 25) for _ in range(3)] == [False, True, False]
    with closing(DataFolder(tmp_path)) as data:
        for _ in range(3):
            data.keys.advance(5, 10, 25)
        assert data.keys.pairs[-1].secret == oldest.secret and stored(oldest.secret, tmp_path)
        assert len({pair.config.id for pair in data.keys.pairs}) == 4
        data.keys.advance(5, 10, 25)
        assert len(data.keys.pairs) == 3 and not stored(oldest.secret, tmp_path)


@pytest.mark.parametrize("renames", range(4))
def test_a_folder_of_format_1_keeps_its_key_and_reports_whenever_the_move_is_cut(
    tmp_path, monkeypatch, renames
):
    folder = shutil.copytree(STORES / "1/leader", tmp_path / "data")
    task, rename, done = load_aggregator(STORES / "1/leader.toml").task, Path.rename, []

    def dying(path, target):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(rename(path, target))

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Path, "rename", dying)
        DataFolder(folder).close()
    with closing(DataFolder(folder)) as data, closing(data.open(task, 0)) as store:
        assert (store.count, store.pending) == (11, 2)
        assert len(store.source(store.current).read(0, 6)[0]) == 6
        (key,) = data.keys.pairs
        assert key.secret in contents(STORES / "1/leader") and not stored(key.secret, store.folder)


def test_a_store_whose_key_was_adopted_cannot_be_made_anew(tmp_path, monkeypatch):
    folder = shutil.copytree(STORES / "1/leader", tmp_path / "data")
    task = load_aggregator(STORES / "1/leader.toml").task

    def dying(store):
        raise KeyboardInterrupt

    monkeypatch.setattr(Store, "erase_old_key", dying)
    with closing(DataFolder(folder)) as data, pytest.raises(KeyboardInterrupt):
        data.open(task, 0)
    shutil.rmtree(store_folder(folder, task.id))
    with closing(DataFolder(folder)) as data, pytest.raises(DamageError, match="is gone"):
        assert data.keys.pairs
        data.open(task, 0).close()
