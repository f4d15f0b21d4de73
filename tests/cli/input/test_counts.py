from itertools import islice

import pytest

from poplar.cli.input.layout import Layout
from poplar.cli.input.reader import open_values
from poplar.client.bulk import Run
from poplar.errors import InputError
from tests.cli.running import poplar
from tests.client.scripted import Pair


@pytest.mark.parametrize("cell", ["20", " 20 ", "+20", "020", "20.0", "20,00", "2e1", "2.0E+01"])
def test_a_whole_number_is_read_however_programs_write_it(read, cell):
    assert read(f"v;n\noak;{cell}\n", column="v", count="n") == ["oak"] * 20


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        *((cell, "not a whole") for cell in ("-1", "2.5", "NaN", "inf", "٣", "1_0", "9" * 5000)),
        *((cell, "thousands") for cell in ("1,000", "1.000", "1 234", "12,345,678")),
        ("secret", "the count is not a whole number of 0 or more$"),
        ("", "missing"),
        ("1e13", "over 1,000,000,000,000 clients"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_count_is_refused_with_its_line(read, cell, cause):
    with pytest.raises(InputError, match=f"^data, line 3: .*{cause}"):
        read(f"v;n\noak;1\nash;{cell}\n", column="v", count="n")


def test_a_count_of_zero_is_skipped_aloud(read, capsys):
    assert read("v,n\noak,0\nash,2\n,\n", column="v", count="n") == ["ash"] * 2
    assert "skipped 1 row with a count of 0 (line 2)" in capsys.readouterr().err
    with pytest.raises(InputError, match="has no values"):
        read("v,n\noak,0\n", column="v", count="n")


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        ('{"v": "a b", "x": {"n": 2}}\n{}\n{"v": "c", "x": {"n": "1"}}\n', {"count": "x.n"}),
        ('[{"v": "a b", "n": 2}, {"v": "c", "n": 1}]', {}),
        ('#Fields: n v\n2 "a b"\n1 c\n', {}),
        (
            "      2 a b\n      1 c\n",
            {"column": "2", "count": "1", "delimiter": " ", "header_line": 0, "max_fields": 2},
        ),
    ],
    ids=["json lines", "array", "log", "uniq -c"],
)
def test_every_format_with_columns_has_counts(read, text, layout):
    assert read(text, **{"column": "v", "count": "n", **layout}) == ["a b", "a b", "c"]


@pytest.mark.parametrize("text", ["v,n\na,1\n", '{"v": "a", "n": 1}\n', "#Fields: v n\na 1\n"])
def test_a_count_column_that_is_not_there_is_refused(read, text):
    with pytest.raises(InputError, match=r"no (column|field) 'total'.*'n' with --count"):
        read(text, column="v", count="total")
    with pytest.raises(InputError, match="'v', 'n' with --column"):
        read(text, count="n")
    with pytest.raises(InputError, match="lines has no --count"):
        read(text, count="n", format="lines")


def test_huge_counts_are_given_one_client_at_a_time(tmp_path):
    (tmp_path / "t.csv").write_text("v,n\noak,2\nash,900000000000\n")
    with open_values(str(tmp_path / "t.csv"), Layout(column="v", count="n")) as source:
        assert source.check(str).count == 900_000_000_002
        assert list(islice(source, 1, 4)) == ["oak", "ash", "ash"]


def test_a_run_too_large_for_the_machine_is_refused_before_it_is_expanded():
    flags = ("--column", "v", "--count", "n", "--threshold", "1%")
    run = poplar("heavy-hitters", "-", *flags, stdin="v,n\noak,900000000000\n")
    assert run.exit_code and "of memory for 900,000,000,000 reports" in run.stderr


def test_submit_sends_a_report_for_each_client_and_resumes_inside_a_row(tmp_path):
    with Pair(tmp_path) as pair:
        command = ("submit", tmp_path / "task.toml", "-", "--column", "v", "--count", "n")
        table = "v,n\na,5\nb,3\n"
        assert "line 4" in poplar(*command, stdin=table + "c,x\n").stderr
        assert not pair.stored
        for stored, total in ((2, 6), (0, 8)):
            code = Run(8, stored, bytes(16)).encode()
            assert "8 reports" in poplar(*command, "--resume", code, stdin=table).stdout
            assert len(pair.stored) == total
