"""Files that are easy to misread, through the command line."""

from pathlib import Path

import pytest

from tests.cli.running import counts, document, poplar


@pytest.fixture(autouse=True)
def in_cases(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "cases")


def found(command):
    return counts("heavy-hitters", *command.split())


def refusal(command):
    run = poplar("heavy-hitters", *command.split())
    assert (run.exit_code, run.stdout) == (2, "")
    return run.stderr


def test_a_fields_directive_does_not_shift_the_columns():
    command = ("web.log", "--column", "cs-uri-stem", "--threshold", 2)
    for flags in ([], ["--delimiter", " "], ["--delimiter", " ", "--header-line", 2]):
        assert counts("heavy-hitters", *command, *flags) == {"/home": 3}


def test_a_table_without_a_header_is_not_offered_its_first_row_as_names():
    hint = refusal("ranks.csv --threshold=2")
    assert "oak.test" not in hint
    assert "--header-line 0 numbers the columns, for a --column from 1 to 2" in hint
    assert found("ranks.csv --threshold=2 --header-line=0 --column=2") == {"oak.test": 2}
    assert "--header-line 0 --column 2" in refusal("ranks.csv --threshold=2 --column=oak.test")


def test_a_nested_name_may_hold_dots():
    name = "resource.service.name.state"
    assert f"'{name}' with --column" in refusal("events.jsonl --threshold=2")
    assert found(f"events.jsonl --threshold=2 --column={name}") == {"up": 2}


def test_the_last_field_may_hold_the_separator():
    command = "app.log --header-line=0 --delimiter=| --threshold=2 --column=2"
    assert "give --max-fields 3" in refusal(command)
    assert found(f"{command} --max-fields=3") == {"net": 2}
    assert "sizes 1|2|3" in found(f"{command} --max-fields=3 --column=3 --threshold=1")


def test_a_quoted_line_end_stays_as_it_is():
    assert found("quoted-crlf.csv --column=error --threshold=1") == {"first\r\nsecond": 1}


def test_a_row_stands_for_its_count_of_clients():
    flags = ("counts.csv", "--column", "value", "--count", "count")
    result = document("heavy-hitters", *flags, "--threshold", "30%")
    assert (result["results"], result["reports"]) == ([{"value": "oak", "count": 90}], 100)
    assert counts("histogram", *flags, "--candidates", "counts.csv") == {
        "oak": 90,
        "ash": 9,
        "yew": 1,
    }
