"""Keeps the list in step with the code, without the cost of `make mutate`."""

from dataclasses import replace

import pytest

from tests.mutation.breakages import BREAKAGES
from tests.mutation.mutants import ROOT, Breakage, check


@pytest.mark.parametrize("breakage", BREAKAGES, ids=lambda breakage: breakage.name)
def test_the_line_and_its_test_are_still_there(breakage):
    source = (ROOT / breakage.path).read_text("utf-8")
    assert breakage.apply(source) != source
    path, name = breakage.test.partition("[")[0].split("::")
    assert f"def {name}(" in (ROOT / path).read_text("utf-8")


def test_each_rule_has_a_breakage():
    subjects = {breakage.name.partition(":")[0] for breakage in BREAKAGES}
    others = "noise", "windows", "sync", "erasure"
    assert subjects == {*(f"rule {number}" for number in range(1, 9)), *others}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"broken": "LIMIT = 4"}, "survived"),
        ({"broken": "LIMIT = unknown"}, "survived"),
        ({"intact": "LIMIT = 2"}, "0 times"),
        ({"test": "test_it.py::test_wrong"}, "does not pass without"),
    ],
)
def test_a_breakage_that_proves_nothing_fails(tmp_path, monkeypatch, changes, complaint):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # Plugins take a second to load.
    (tmp_path / "it.py").write_text("LIMIT = 3")
    (tmp_path / "test_it.py").write_text(
        "from it import LIMIT\ndef test_it(): assert LIMIT < 5\ndef test_wrong(): assert LIMIT < 0"
    )
    caught = Breakage("planted", "it.py", "LIMIT = 3", "LIMIT = 9", "test_it.py::test_it")
    with pytest.raises(AssertionError, match=complaint):
        check(replace(caught, **changes), tmp_path)
