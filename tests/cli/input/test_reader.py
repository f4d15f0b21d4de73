import csv
import gzip
import io
import json
import tracemalloc
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.cli.input import unpack
from poplar.cli.input.layout import Layout
from poplar.cli.input.reader import open_values
from poplar.errors import InputError
from tests.cli.input.reading import read_path

VALUES = ["007", "NA", "café, crème", "007"]
LINES = "".join(f"{value}\n" for value in VALUES)
TABLE = 'id,Full Name,city\n1,007,Oslo\n2,NA,Rome\n3,"café, crème",Nice\n4,007,Bonn\n'
SEMICOLONS = "id;Full Name;city\n1,5;007;Oslo\n2,5;NA;Rome\n3;café, crème;Nice\n4;007;Bonn\n"
TABS = SEMICOLONS.replace(";", "\t")
JSON_LINES = "".join(json.dumps({"id": 1, "Full Name": value}) + "\n" for value in VALUES)
COLUMN = "Full Name"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


SAVED_AS = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be with a mark": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-16-le without a mark": lambda text: text.encode("utf-16-le"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2),
    "no last line end": lambda text: text[:-1],
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "trailing spaces": lambda text: text.replace("\n", " \n"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: b"".join(
        gzip.compress(part.encode()) for part in (text[:9], text[9:])
    ),
    "zip": lambda text: zipped({"folder/data": text.encode("utf-16")}),
    "zip from macOS": lambda text: zipped({"a": text, "__MACOSX/._a": "x", ".DS_Store": "x"}),
}


@pytest.mark.parametrize("name", ["data", "-"])
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(read, saved_as, name):
    save = SAVED_AS[saved_as]
    assert read(save(LINES), name) == VALUES
    for text in (TABLE, SEMICOLONS, TABS, JSON_LINES):
        assert read(save(text), name, column=COLUMN) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n" + SEMICOLONS,
        '"sep=:"\n' + SEMICOLONS.replace(";", ":"),
        SEMICOLONS.replace(";", "|"),
        "Survey, March\n" + TABLE,
        "Survey,,\n,,\n" + TABLE,
        "Full Name\n\n" + TABLE,
        "Exported,today\nFull Name,all of them\n\n" + TABLE,
        ",person,\n" + TABLE,
        TABLE.replace("Full Name", " FULL_NAME "),
        TABLE.replace("id,", ","),
        TABLE.replace("\n", ",\n"),
        TABLE.replace("Rome", "Rome,,"),
        TABLE.replace(",Rome", ""),
        TABLE.replace("Rome", '"Ro\nme"'),
        TABLE.replace("Rome\n", "Rome\nid,Full Name,city\n"),
        TABLE + ",,\n,,\n",
        'id, Full Name\n1, 007\n2, NA\n3, "café, crème"\n4, 007\n',
        'Full Name\n"007"\nNA\ncafé, crème\n007\n',
        TABLE.encode().replace(b"Oslo", b"Troms\xf8"),
    ],
)
def test_untidy_tables_give_the_clean_result(read, text):
    assert read(text, column=COLUMN) == VALUES


@pytest.mark.parametrize(
    ("data", "layout", "message", "remedy"),
    [
        (LINES.encode("cp1252"), {}, "line 3: not valid utf-8.*--charset", {"charset": "cp1252"}),
        (TABLE, {}, "'id', 'Full Name', 'city' with --column", {"column": COLUMN}),
        ("Survey\n\n" + TABS, {}, "'id', 'Full Name', 'city' with --column", {"column": COLUMN}),
        (TABLE.replace("id,", ","), {}, "of 'Full Name', 'city' with", {"column": COLUMN}),
        (JSON_LINES, {}, "line 1: .*'id', 'Full Name' with --column", {"column": COLUMN}),
        (TABLE, {"column": "town"}, "no column 'town'.*'Full Name'", {"column": COLUMN}),
        (JSON_LINES, {"column": "town"}, "no field 'town'.*'Full Name'", {"column": COLUMN}),
        ("a,b,c\n" + TABLE, {"column": COLUMN}, "--header-line 2", {"header_line": 2}),
        (TABLE, {"column": "Rome"}, "no column 'Rome'", {"column": COLUMN}),
        (TABLE[18:], {"column": "0", "header_line": 0}, "--column is 1 to 3", {"column": "2"}),
        (TABLE[18:], {"column": "2"}, "--header-line 0 numbers", {"header_line": 0}),
        (SEMICOLONS.replace(";", ":"), {"column": COLUMN}, "no column", {"delimiter": ":"}),
        (
            TABS.replace("Rome", '"Rome" Italy'),
            {"column": COLUMN},
            "line 3: a quoted field is followed by text.*--no-quotes",
            {"no_quotes": True},
        ),
        (
            TABS.replace("Rome", '"Rome'),
            {"column": COLUMN},
            "line 3: a quoted field is never closed.*--no-quotes",
            {"no_quotes": True},
        ),
        (
            TABLE.replace("id,", "fullname,"),
            {"column": "full name"},
            "line 1: columns 1 and 2 both match",
            {"column": COLUMN},
        ),
        (
            TABLE.replace(COLUMN, "Prénom").encode("cp1252"),
            {"column": "prénom"},
            "header is not valid utf-8.*--charset",
            {"charset": "cp1252"},
        ),
    ],
)
def test_an_ambiguous_file_gets_a_message_whose_remedy_works(read, data, layout, message, remedy):
    with pytest.raises(InputError, match=f"^data.*{message}"):
        read(data, **layout)
    assert read(data, **{**layout, **remedy}) == VALUES


@pytest.mark.parametrize("charset", ["cp1251", "gbk", "cp932", "cp949"])
def test_code_pages_are_read_once_named(read, charset):
    assert read("Жизнь".encode(charset), charset=charset) == ["Жизнь"]


def test_a_byte_order_mark_outranks_the_charset_flag(read):
    assert read(LINES.encode("utf-8-sig"), charset="cp1252") == VALUES


@pytest.mark.parametrize(
    "values",
    [
        ["hello, world", "hello, world", "so, long"],
        ["Mozilla/5.0 (X11; Linux)", "Mozilla/5.0 (Macintosh; Intel)"],
        ["a,b", "c", "d,e,f", "g"],
        ["48.85,2.35", "51.50,-0.12"],
        ['"quoted"', "{brace", "[list]", "a\0", "a", "a\x0cb", "a\u2028b", "null"],
    ],
)
def test_lines_with_punctuation_stay_whole(read, values):
    assert read("\n".join(values) + "\n") == values


def test_a_csv_file_of_one_column_may_or_may_not_have_a_header(read):
    with pytest.raises(InputError, match=r"'name' with --column.*--format lines"):
        read("name\na\n", "one.CSV")
    assert read("name\na\n", "one.CSV", column="name") == ["a"]
    assert read("name\na\n", "one.CSV", format="lines") == ["name", "a"]


def test_json_values_keep_their_spelling(read):
    text = '{"a": 1.10}\n{"A": 1e3}\n{"a": true}\n{"a": null}\n{}\n{"a": "\\u00e9"}\n'
    assert read(text, column="a") == ["1.10", "1e3", "true", "é"]
    assert read('{"page": {"url": "x"}}\n', column="page.url") == ["x"]
    assert read('"a"\n7\n', "bare.jsonl") == ["a", "7"]


def test_what_was_skipped_or_trimmed_is_counted_once_on_standard_error(read, capsys):
    assert read("Title\n\nk,v\n1,a \n2,\n3,b\n4,\n", column="v") == ["a", "b"]
    assert capsys.readouterr().err.splitlines() == [
        "poplar: data: skipped 2 lines above the header (first on line 1)",
        "poplar: data: trimmed the spaces around 1 value, which --keep-spaces would keep (line 4)",
        "poplar: data: skipped 2 empty values (first on line 5)",
    ]
    assert read(" a\na \n \n", keep_spaces=True) == [" a", "a ", " "]


@pytest.mark.parametrize(
    ("data", "layout", "message"),
    [
        ("", {}, "data has no values"),
        ("", {"column": "a"}, "data has no values"),
        ("a,b\n", {"column": "a"}, "data has no values"),
        ('a,b\n"x\ny",1\n1,2,3\n', {"column": "a"}, "line 4: 3 fields in a table of 2 columns"),
        ('{"a": "x"}\n{"a": \n', {"column": "a"}, "line 2: not valid JSON"),
        ('{"a": [1]}\n', {"column": "a"}, "line 1: 'a' holds a list"),
        ('{"a": {"b": 1}}\n', {"column": "a"}, "line 1: .*'a.b' with --column"),
        ('[\n{"a": 1}\n]', {"column": "a", "format": "jsonl"}, "line 1: .*one object on each line"),
        ('{"a": "表"}'.encode("cp932"), {"column": "a", "format": "jsonl"}, "line 1: .*--charset"),
        ("[" * 100_000, {"format": "jsonl"}, "line 1: the JSON is nested too deeply"),
        (LINES.encode("utf-16")[:-1], {}, "line 4: not valid utf-16"),
        (gzip.compress(LINES.encode())[:-5], {}, "damaged or cut off"),
        (zipped({"a": LINES})[:-30], {}, "damaged or cut off"),
        (zipped({"a": LINES}, zipfile.ZIP_STORED).replace(b"NA", b"na"), {}, "damaged"),
        (zipped({"a": LINES}, zipfile.ZIP_BZIP2), {}, "not compressed with Deflate"),
        (zipped({"a": LINES, "b": LINES}), {}, "holds 2 files, such as a, b"),
        (zipped({}), {}, "empty archive"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), {}, "export it as CSV"),
        (b"\xfd7zXZ\0\0\4", {}, "compressed with xz"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(read, data, layout, message):
    with pytest.raises(InputError, match=message):
        read(data, **layout)


def test_a_refused_value_gets_its_line(tmp_path):
    def validate(value):
        if value == "bad":
            raise InputError("no good")

    (tmp_path / "t.csv").write_text('Title\na,b\n"1\n1",ok\n\n2,bad\n')
    with (
        open_values(str(tmp_path / "t.csv"), Layout(column="b")) as source,
        pytest.raises(InputError, match=r"t\.csv, line 6: no good$"),
    ):
        source.check(validate)


def test_a_growing_log_is_read_as_it_was_and_a_shrinking_one_is_noticed(tmp_path):
    path = tmp_path / "log"
    path.write_text("a\n" * 50_000)
    with open_values(str(path), Layout()) as source:
        source.check(lambda value: None)
        path.write_text("a\n" * 50_000 + "unchecked\n")
        assert set(source) == {"a"}
        path.write_text("a\n")
        with pytest.raises(InputError, match="changed while it was being read"):
            list(source)


def refused_in(peak_bytes, message, action):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            action()
        assert tracemalloc.get_traced_memory()[1] < peak_bytes
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused_in_little_memory():
    refused_in(80 << 20, "line 1: longer than 16,777,216", lambda: read_path("/dev/zero"))


def test_a_bomb_is_refused_in_little_memory(read):
    bomb = gzip.compress(b"\n" * (8 << 20)) * 1000
    refused_in(16 << 20, "unpacks to over 256 MiB", lambda: read(bomb))


def test_a_file_that_merely_packs_well_is_read(read, monkeypatch):
    data = zipped({"a": "same\n" * 20_000})
    assert read(data) == ["same"] * 20_000
    monkeypatch.setattr(unpack, "UNPACKED_FREELY", 50_000)
    with pytest.raises(InputError, match="over 100 times its size"):
        read(data)


@pytest.mark.parametrize(
    ("start", "part", "message"),
    [
        ("a,b\n", ",", "line 2: a row with over 1,048,576 separators"),
        ("a,b\n", '"",', "line 2: a row with over 1,048,576 separators"),
        ("a,b\n", '"\n",' + "," * 1000, "line 2: a row with over 1,048,576 separators"),
        ('{"a": 1}\n[', "{},", "line 2: over 1,048,576 commas and brackets"),
    ],
    ids=["commas", "quotes", "over many lines", "json"],
)
def test_a_row_of_millions_of_fields_is_refused_in_little_memory(read, start, part, message):
    data = (start + part * ((4 << 20) // len(part))).encode()
    refused_in(48 << 20, message, lambda: read(data, column="a"))


def test_an_open_quote_does_not_swallow_a_large_file(read):
    with pytest.raises(InputError, match=r"line 2: a row of over .* quote left open"):
        read('a,b\n1,"' + ("x" * 9999 + "\n") * 2000, column="a")


def test_the_longest_string_fits_in_every_format(read):
    value = "ab,{" * (1 << 18) + "c" * (3 << 20)
    assert read(value) == [value]
    assert read(f'k,v\n1,"{value}"\n', column="v") == [value]
    assert read(json.dumps({"v": value}), column="v") == [value]


CELL = st.text(st.sampled_from('ab0é,;\t|"\n\0='), max_size=6)


@given(
    rows=st.lists(st.tuples(CELL, CELL, CELL), max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_the_csv_module_writes_is_read_back(tmp_path_factory, rows, delimiter, quoting):
    rows = [("x", "y", "z"), *rows]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerows([("one", "two", "three"), *rows])
    assert read_path(path, column="two", keep_spaces=True) == [row[1] for row in rows if row[1]]


@given(
    start=st.sampled_from(
        [b"", b"\x1f\x8b\x08", b"PK\3\4", b"\xff\xfe", b"a,b\n", b'{"a":', b"sep="]
    ),
    rest=st.binary(max_size=40) | st.text('a,;"\n\r {}:\0', max_size=30).map(str.encode),
    column=st.sampled_from([None, "a", "1"]),
    header_line=st.sampled_from([None, 0, 2]),
)
def test_any_bytes_give_values_or_an_input_error(
    tmp_path_factory, start, rest, column, header_line
):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(start + rest)
    try:
        assert all(read_path(path, column=column, header_line=header_line))
    except InputError as error:
        assert str(error).startswith(str(path))
