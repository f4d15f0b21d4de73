import pytest

from poplar.errors import InputError

IIS = "#Software: IIS\n#Fields: date url user\n2030-01-01 /a -\n2030-01-01 /b bo\n"
ZEEK = (
    "#separator \\x09\n#empty_field\t(empty)\n#unset_field\tNA\n#fields\tid.orig_h\turl\tagent\n"
    '#types\taddr\tstring\tstring\n::1\t/a\t"open\n::1\tNA\t\n::1\t(empty)\t-\n::1\t/b\tshut"\n'
    "#close\t2030\n"
)


@pytest.mark.parametrize(
    "text",
    [
        IIS,
        IIS.replace("\n", "\r\n"),
        IIS.replace("2030-01-01 /b bo", "#Date: later\n#Fields: url date\n/b 2030-01-01"),
        "#Fields: date\n2030-01-01\n\ufeff" + IIS,
        "#Version: 1.0\n#Fields: date url agent\n1\t/a\tx y\n2\t/b\tz\n",
        '#Fields: date-time,url,subject\n1,/a,"x, y"\n2,/b,\n',
        '#Fields: agent url\n"x ""y"" z" /a\n- /b\n',
        "# BLAST\n# Fields: query id, url\n# 2 hits\nq 1\t/a\nq 2\t/b\n",
        "# Fields: see below\nid,url\n1,/a\n2,/b\n",
        ZEEK,
        ZEEK.replace("\t", ",").replace('"', ""),
        "2030 /cut\n" + IIS,
    ],
    ids=[
        *("iis", "crlf", "fields change", "field added", "tabs under spaces", "commas", "quotes"),
        *("blast", "only a remark", "zeek", "zeek with commas", "tail"),
    ],
)
def test_a_log_is_read_by_its_own_field_names(read, text):
    assert read(text, column="url") == ["/a", "/b"]


def test_a_log_inside_a_cell_does_not_make_the_table_a_log(read):
    assert read(f'url,note\n/c,"see\n{IIS}"\n', column="url") == ["/c"]


def test_a_log_says_what_it_skipped_and_can_be_read_by_number(read, capsys):
    assert read(IIS, column="user") == ["bo"]
    assert capsys.readouterr().err.splitlines() == [
        "poplar: data: skipped 2 lines starting with # (first on line 1)",
        "poplar: data: skipped 1 empty value (line 3)",
    ]
    assert read(IIS, column="2", header_line=0) == ["/a", "/b"]


@pytest.mark.parametrize("header_line", [None, 1])
@pytest.mark.parametrize(
    ("text", "delimiter"),
    [
        ("# id url code\n1 /a 200\n2 /b 200\n", " "),
        ("Columns:,id,url,code\n1,/a,200\n2,/b,200\n", None),
        ("Local Address url code\n::1 /a 200\n::1 /b 200\n", " "),
        ("# id url code\n1 /a 200\n2 /b 200\n3 /c not found\n", " "),
        ("id,url,code\n1,/a\n2,/b\nid,url,code\n", None),
        ("#Fields: id url code\n1 /a\n", None),
    ],
)
def test_a_header_wider_than_its_rows_is_not_trusted(read, text, delimiter, header_line):
    with pytest.raises(InputError, match=r"line 1: the header has \d names.*may have shifted"):
        read(text, column="url", delimiter=delimiter, header_line=header_line)


def test_one_full_row_anywhere_shows_that_the_others_are_merely_short(read):
    assert len(read("url,note\n" + "/a\n" * 300 + "/b,x\n", column="url")) == 301
    assert read("url,code,,\n/a,1\n", column="url") == ["/a"]


def test_a_header_narrower_than_its_rows_gets_both_readings(read):
    with pytest.raises(InputError, match=r"--max-fields 2; .* --header-line 0 --column 2$"):
        read("url\tcode\nr1\t/a\t200\n", column="url")


@pytest.mark.parametrize(
    ("row", "rest"),
    [('"a,""b",c, d,"e"', 'c, d,"e"'), ("a, b,", "b,"), ('a,"b,c"', "b,c"), ('a"b,c,d', "c,d")],
)
def test_the_last_field_keeps_its_exact_text(read, row, rest):
    assert read(f"k,v\n{row}\r\n", column="v", max_fields=2) == [rest]


@pytest.mark.parametrize(
    "text",
    [
        'id,url\n1,/a\n\ufeff"id","url"\n2,/b\n',
        "id,url\n1,/a\nurl,id\n/b,2\n",
        "| id | url |\n|---|:---|\n| 1 | /a |\n| 2 | /b |\n",
        "# made today\nurl,id\n/a,1\n#note\n/b,2\n# done, all\n",
    ],
    ids=["joined with marks", "joined in another order", "markdown", "comments"],
)
def test_what_is_not_a_row_is_skipped_aloud(read, capsys, text):
    assert read(text, column="url") == ["/a", "/b"]
    assert "skipped 1 " in capsys.readouterr().err


def test_a_value_that_starts_like_a_comment_is_read(read):
    assert read("# made today\ntag,n\n#oak,1\n", column="tag") == ["#oak"]


def test_one_name_over_rows_that_all_split_is_warned_of(read, capsys):
    assert read("url\n/a,1\n/b,2\n", column="url") == ["/a,1", "/b,2"]
    assert "to split them, --skip-lines 1 --header-line 0 numbers" in capsys.readouterr().err


def test_a_value_that_equals_its_name_does_not_displace_the_header(read):
    assert read(",level\n0,level\n1,ok\n", column="level") == ["level", "ok"]


def test_rows_between_two_stray_quotes_do_not_vanish_in_silence(read, capsys):
    text = 'a\tb\nx\t"1\ny\t2\nz\t3"\n'
    assert read(text, column="a") == ["x"]
    assert "give --no-quotes (line 2)" in capsys.readouterr().err
    assert read(text, column="a", no_quotes=True) == ["x", "y", "z"]


def test_a_header_that_looks_like_a_row_is_taken_only_with_a_warning(read, capsys):
    text = "land,2030\nfr,1\nde,2\n"
    assert read(text, column="2030") == ["1", "2"]
    assert "if it is the header, give --header-line 1" in capsys.readouterr().err
    assert read(text, column="2030", header_line=1) == ["1", "2"]
    assert capsys.readouterr().err == ""


def test_lines_can_be_skipped_in_every_text_format(read):
    assert read("name\na\n", skip_lines=1) == ["a"]
    assert read("sep=:\ntitle\n1:a\n", skip_lines=2, header_line=0, column="2") == ["a"]
    assert read('started\n{"v": "a"}\n', skip_lines=1, column="v") == ["a"]
    assert read('started\n["a"]\n', skip_lines=1) == ["a"]


def test_a_flag_that_the_format_has_no_use_for_is_warned_of(read, capsys):
    assert read("name\na\n", format="lines", header_line=1) == ["name", "a"]
    assert "so --header-line has no effect" in capsys.readouterr().err
