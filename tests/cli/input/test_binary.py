import bz2
import datetime
import gzip
import io
import lzma
import pickle
import random
import struct
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from poplar import _extras
from poplar.errors import InputError


def _ipc(new):
    def write(table, sink):
        with new(sink, table.schema) as writer:
            writer.write_table(table, max_chunksize=2)

    return write


WRITERS = {
    "Parquet": lambda table, sink: parquet.write_table(table, sink, row_group_size=2),
    "Arrow": _ipc(pa.ipc.new_file),
    "Arrow stream": _ipc(pa.ipc.new_stream),
}
TABLE = pa.table({"n": [2, 1, 1], "Full Name": ["007", None, "é\r\nb"]})


def saved(table, kind="Parquet"):
    WRITERS[kind](table, sink := io.BytesIO())
    return sink.getvalue()


@pytest.mark.parametrize("kind", WRITERS)
def test_each_columnar_format_is_read_or_refused_by_name(read, kind, monkeypatch):
    data = saved(TABLE, kind)
    for content, name in ((data, "data.csv"), (data, "-"), (gzip.compress(data), "data")):
        assert read(content, name, column="full_name", count="n") == ["007", "007", "é\r\nb"]
    with pytest.raises(InputError, match="choose one of 'n', 'Full Name' with --column"):
        read(data)
    with pytest.raises(InputError, match=f"cannot be read as {kind}, and may be damaged"):
        read(data[:-20], column="n")
    monkeypatch.setattr(_extras, "find_spec", lambda module: None)
    with pytest.raises(InputError, match=rf"in the {kind} format.*poplar-heavy-hitters\[arrow\]"):
        read(data)


@pytest.mark.parametrize("kind", ["Parquet", "Arrow"])
@pytest.mark.parametrize(
    ("array", "text"),
    [
        (pa.array([2**63 - 1, None]), "9223372036854775807"),
        (pa.array([0.1], pa.float32()), "0.1"),
        (pa.array([Decimal("1.10")]), "1.10"),
        (pa.array([False, None]), "false"),
        (pa.array([datetime.date(2030, 1, 2)]), "2030-01-02"),
        (pa.array(["a", None]).dictionary_encode(), "a"),
        (pa.array(["é".encode(), None]), "é"),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), str(uuid.UUID(int=1))),
        (pa.array([{"a": "x"}, None]), "x"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_a_lone_column_of_any_plain_type_is_read_as_text(read, kind, array, text):
    assert read(saved(pa.table({"v": array}), kind)) == [text]


def test_structs_are_reached_by_path_and_lists_are_refused(read):
    columns = {"page": [{"url.path": "a", "tags": ["x"]}, None], "id": [1, 2]}
    for more in ({}, {"page.size": [3, 4]}):
        data = saved(pa.table(columns | more))
        assert read(data, column="page.url.path", count="id") == ["a"]
        with pytest.raises(InputError, match=r"a list .*one of 'page.url.path', 'id'"):
            read(data, column="page.tags")


def test_a_bad_cell_is_refused_with_its_row(read):
    data = saved(pa.table({"v": [b"a", b"b", b"\xe9"], "n": [1.0, 0.5, 1.0]}))
    with pytest.raises(InputError, match="data, row 2: the count is not a whole"):
        read(data, column="v", count="n")
    with pytest.raises(InputError, match=r"data, row 3: not valid utf-8.*--charset"):
        read(data, column="v")
    assert read(data, column="v", charset="cp1252") == ["a", "b", "é"]


def test_feather_is_read(read):
    feather.write_feather(TABLE, sink := io.BytesIO(), compression="lz4")
    assert read(sink.getvalue(), column="n") == ["2", "1", "1"]


def test_streams_that_were_joined_are_all_read(read):
    assert read(saved(TABLE, "Arrow stream") * 2, column="n") == ["2", "1", "1"] * 2


def _npy():
    np.save(sink := io.BytesIO(), np.arange(9))
    return sink.getvalue()


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (bz2.compress(b"a\n"), "compressed with bzip2"),
        (lzma.compress(b"a\n"), "compressed with xz"),
        (pa.compress(b"a\n", "zstd", asbytes=True), "compressed with zstd"),
        (pa.compress(b"a\n", "lz4", asbytes=True), "compressed with LZ4"),
        (pickle.dumps(["a", "b"]), "a Python pickle"),
        (_npy(), "a NumPy array"),
        (b"Obj\x01\x04\x14avro.codec", "an Avro file"),
        (b"FEA1\0\0\0\0", "in version 1 of Feather"),
        (b"%PDF-1.7\n", "a PDF document"),
        (random.Random(1).randbytes(999), "in a binary format"),
        (struct.pack("<50i", *range(20, 70)), "in a binary format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_binary_format_is_named_as_such(read, data, name):
    for layout in ({}, {"column": "a"}):
        with pytest.raises(InputError, match=f"^data is {name}"):
            read(data, **layout)


@pytest.mark.parametrize("first", ["ORC", "ORCHID", "PAR1", "FEA1", "ARROW1", "Obj", "BZh", "X"])
def test_text_that_starts_like_a_signature_is_text(read, first):
    assert read(f"{first}\noak\n") == [first, "oak"]
