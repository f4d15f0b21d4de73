import pytest

from tests.cli.input.reading import read_bytes


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return read_bytes
