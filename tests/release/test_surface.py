"""Every public name, signature, flag and JSON member of the release still exists."""

import json
from pathlib import Path

import pytest

from tests.release.deployment import counts
from tests.release.describe import described
from tests.release.surface import breaks, lost_members
from tests.release.versions import ROOT

CRASHES, WATCHLIST = ROOT / "examples/crashes.csv", ROOT / "examples/watchlist.txt"
NOISE = ["--epsilon=8", "--delta=1e-9"]
EXACT = [
    ["heavy-hitters", CRASHES, "--column=os", "--threshold=10%"],
    ["histogram", CRASHES, "--column=error", "--candidates", WATCHLIST],
]
OTHERS = [
    ["demo", "--clients=2000", "--bits=8", "--threshold=8%", *NOISE],
    ["plan", "--clients=100000", "--threshold=5%", "--bits=32", *NOISE],
]
# One process runs every command, since starting Python takes longer than they do.
EACH_COMMAND = """
import json, sys
from poplar.cli.main import main
for arguments in json.loads(sys.argv[1]):
    try:
        main([*arguments, "--json"])
    except SystemExit as end:
        assert end.code == 0
"""


def test_every_released_name_signature_and_flag_is_kept(release, ours):
    code = Path(__file__).with_name("describe.py").read_text("utf-8")
    old, new = (
        json.loads(version.run(release.home / "docs", code=code).stdout)
        for version in (release, ours)
    )
    assert {"poplar.Client.submit", "poplar.Result.reports", "$ poplar task create --ca"} < set(old)
    assert breaks(old, new) == []


def test_every_released_json_member_is_kept(release, ours):
    commands = json.dumps(EXACT + OTHERS, default=str)
    old, new = (
        list(map(json.loads, version.run(commands, code=EACH_COMMAND).stdout.splitlines()))
        for version in (release, ours)
    )
    assert len(old) == len(new) == len(EXACT + OTHERS)
    assert lost_members(old, new) == []
    for before, after in zip(old[: len(EXACT)], new, strict=False):
        assert counts(before) == counts(after) != {}


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=2, *, d=3: 0, True),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda z, b=1, *, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (None, False),
    ],
)
def test_a_changed_signature_is_judged_by_the_calls_that_it_takes(function, kept):
    old = {"f": described(lambda a, b=1, *, c=2: 0)}
    assert (breaks(old, {"f": described(function)}) == []) == kept


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"switch": False}, {"switch": True}),
        ({"choices": ["a", "b"]}, {"choices": ["a"]}),
        ({"choices": []}, {"choices": ["a"]}),
        ({"required flags": []}, {"required flags": ["--a"]}),
        ({"arguments": [True]}, {"arguments": [True, True]}),
        ({"bases": ["A", "ValueError"]}, {"bases": ["A"]}),
        ({"value": "1"}, {"value": "2"}),
    ],
)
def test_a_planted_break_is_found(old, new):
    assert breaks({"x": old}, {"x": new})
    assert breaks({"x": old}, {})


def test_a_planted_loss_of_members_is_found():
    old, new = {"a": [{"b": 1, "c": 1}], "d": 1, "e": [1]}, {"a": [{"b": 1.5}], "d": "1", "e": []}
    assert lost_members(old, new | {"added": 1}) == [".a[0].c", ".d", ".e[0]"]
