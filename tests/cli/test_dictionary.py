"""`--dictionary`, and `poplar label`."""

import json

import pytest

from tests.cli.running import counts, document, poplar
from tests.queries.test_hashed import name

HASH = ("heavy-hitters", "-", "--threshold", 2, "--long-strings", "hash")
VOTES = "oak\n" * 4 + "ash\n" * 3 + "elm\n"


def test_a_dictionary_names_what_it_knows_and_label_names_the_rest(tmp_path):
    (known := tmp_path / "known.txt").write_text("oak\nelm\n")
    assert counts(*HASH, stdin=VOTES) == {name("oak"): 4, name("ash"): 3}
    first = document(*HASH, "--dictionary", known, stdin=VOTES)
    assert [row["value"] for row in first["results"]] == ["oak", name("ash")]

    (saved := tmp_path / "saved.json").write_text(json.dumps(first))
    better = ("--dictionary", "-", "--dictionary-column", "tree")
    second = document("label", saved, *better, stdin="id,tree\n1,ash\n")
    assert second == first | {"results": [first["results"][0], {"value": "ash", "count": 3}]}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--long-strings", "coded"], "only --long-strings hash"),
        (["--encoding", "hex"], "known.txt, line 2: character 1 is not a hex digit"),
        (["--dictionary", "-"], "cannot both be standard input"),
    ],
)
def test_a_dictionary_that_cannot_be_used_is_refused_before_the_run(tmp_path, flags, cause):
    (known := tmp_path / "known.txt").write_text("ab\noak\n")
    run = poplar(*HASH, "--dictionary", known, *flags, stdin="")
    assert run.exit_code == 2 and cause in run.stderr


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b"count  value", "is not JSON"),
        (b"\xff", "is not JSON"),
        (b"[]", "malf"),
        (b'{"batches": []}', "poplar history"),
    ],
)
def test_label_refuses_a_file_that_is_no_result(tmp_path, saved, cause):
    (path := tmp_path / "saved").write_bytes(saved)
    run = poplar("label", path, "--dictionary", "-", stdin="oak\n")
    assert run.exit_code == 2 and cause in run.stderr
