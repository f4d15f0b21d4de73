"""Users' files, under every flag of the reader."""

import csv
import gzip
import io
import json
import tempfile
import zipfile
from contextlib import redirect_stderr
from itertools import islice
from pathlib import Path

from poplar.cli.input.layout import Layout
from poplar.cli.input.names import fold
from poplar.cli.input.reader import open_values
from poplar.errors import InputError
from tests.fuzz.support import Input

LIMIT = 5000  # A count can stand for more clients than memory holds.
SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl", ".json")
CHARSETS = (None, "cp1252", "cp932", "utf-16", "utf-32", "utf-8-sig", "utf-7", "iso2022_jp")
WORDS = [
    *(b"url", b"URL", b"page", b"sep=;\n", b"sep=", b'"', b'""', b",", b";", b"\t", b"|", b" "),
    *(b"\r", b"\n", b"\r\n", b"\0", b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\xef\xbf\xbf"),
    *(b"null", b"true", b"[]", b"{}", b"1e999", b'"\\ud800"', b'{"url":1}', b"[" * 1500),
    *(b"#Fields: id url\n", b"#fields\tid\turl\n", b"# Fields: ", b"#", b"-", b"---", b"1.0"),
]


def zipped(content, name="in", method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), content, method)
    return packed.getvalue()


def read(content, name, layout):
    """The values, or None if the file is refused."""
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        path = Path(folder, name)
        path.write_bytes(content)
        try:
            with open_values(str(path), layout) as source:
                rows = list(source.rows())
                values = [value for value, clients in rows for _ in range(min(clients, LIMIT))]
                again = list(islice(source, LIMIT))
        except InputError as error:
            assert name in str(error) or "--format" in str(error)
            assert "changed while" not in str(error)
            return None
    assert values[:LIMIT] == again and all(values)
    return values


def any_file(data):
    """A file is read or refused by name, and packing it changes nothing."""
    name = "in" + data.pick(SUFFIXES)
    more, packing = divmod(data.number(), 8)
    layout = Layout(
        column=data.pick((None, "url", "page.url", "2")),
        format=data.pick((None, "lines", "csv", "tsv", "jsonl", "json")),
        charset=data.pick(CHARSETS),
        delimiter=data.pick((None, ",", " ", "\0", "\\")),
        header_line=data.pick((None, 0, 1, 3)),
        no_quotes=data.pick((False, True)),
        keep_spaces=data.pick((False, True)),
        count=(None, None, None, "id")[more % 4],
        max_fields=(None, None, 1, 2)[more // 4 % 4],
        skip_lines=more // 16,
    )
    content = data.rest()
    values = read(content, name, layout)
    if packing in (1, 2) and not content.startswith((b"\x1f\x8b", b"PK")):
        packed = gzip.compress(content, mtime=0) if packing == 1 else zipped(content, name)
        assert read(packed, name + (".gz", ".zip")[packing - 1], layout) == values


def written_file(data):
    """What csv or json wrote is read back. With no flags it may be refused, but never misread."""
    delimiter, end = data.pick((",", ";", "\t", None)), data.pick(("\n", "\r\n", "\r"))
    charset = data.pick(("utf-8", "utf-8-sig", "utf-16", "utf-32"))
    header = data.pick((["id", "url"], ["url", "id", "n"], ["url"]))
    quoting, told = data.pick((csv.QUOTE_MINIMAL, csv.QUOTE_ALL)), data.pick((False, True))
    # Line ends are made alike below, and the reader trims a byte-order mark.
    cells = data.rest().decode(errors="ignore").replace("\r", "").replace("\ufeff", "").split("\0")
    rows = list(zip(*[iter(cells)] * len(header), strict=False))
    if any(fold(cell) == "url" for cell in cells):
        return
    text = io.StringIO()
    if delimiter:
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(
            [header, *rows]
        )
    else:
        for row in rows:
            print(json.dumps(dict(zip(header, row, strict=True)), ensure_ascii=told), file=text)
    flags = {"delimiter": delimiter, "header_line": 1} if told and delimiter else {}
    content = text.getvalue().replace("\n", end).encode(charset)
    values = read(content, "in.csv" if delimiter else "in.jsonl", Layout("url", **flags))
    expected = [value for row in rows if (value := row[header.index("url")].strip(" \t\xa0"))]
    if delimiter:
        expected = [value.replace("\n", end) for value in expected]
    assert values == (expected or None) or (values is None and not told)


def check(data):
    data = Input(data)
    data.pick((any_file, written_file))(data)


def seeds():
    table = b'Title\n\nid,URL\n1,"a, ""b""\nc"\n2,007\n\n3,\nid,URL\n4\n'
    for column, content in (
        (0, b"oak\r\n ash \r\n\r\nNA"),
        (0, table),
        (1, table),
        (1, b"sep=;\nid;url\n1;a\n2;b\n"),
        (1, "id\turl\n1\té\n".encode("utf-16")),
        (1, "id\turl\n1\té\n".encode("utf-16-be")),
        (2, b'{"page": {"url": "a"}}\n{"Page": {"url": 1.10}}\n{"page": null}\n'),
        (1, b'[{"id": 2, "url": "a"},\n {"id": 1.0, "url": 7}]\n[]'),
        (1, b"#Version: 1\n#Fields: id url\n1 a\n2 -\n#Fields: url id\nb 3\n"),
        (1, gzip.compress(table, mtime=0)),
        (1, zipped(table, "é.csv")),
        (0, zipped(b"a\n", method=zipfile.ZIP_STORED)),
    ):
        yield bytes([0, 0, 1, column, 0, 0, 0, 0, 0, 0]) + content
    yield bytes([0, 1, 2, 3, 0, 1, 0, 1, 0, 0]) + b"1,caf\xe9\n2,b\n"
    for kind in range(4):
        yield bytes([1, kind, kind, kind, kind, 0, kind]) + b'1\0a,b\0x;y\0"c"\0d\te\0f\ng'
