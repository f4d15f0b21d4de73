import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.cli.input import jsontext
from poplar.cli.input.layout import Layout
from poplar.cli.input.reader import open_values
from poplar.errors import InputError

RECORDS = [{"v": "a"}, {"v": None}, {"v": "b, ]"}]


@pytest.mark.parametrize("name", ["data", "data.json", "-"])
@pytest.mark.parametrize(
    ("text", "column"),
    [
        (json.dumps(RECORDS), "v"),
        (json.dumps(RECORDS, indent=2), "v"),
        (json.dumps(RECORDS, indent=2).encode("utf-16"), "v"),
        ("\n".join(json.dumps([record]) for record in RECORDS), "v"),
        ("\n".join(json.dumps(record, indent=2) for record in RECORDS), "v"),
        (json.dumps(["a", None, "b, ]"]), None),
        (json.dumps(["a", "b, ]"], indent=2), None),
    ],
    ids=["array", "indented", "utf-16", "pages", "objects", "strings", "indented strings"],
)
def test_arrays_and_indented_objects_are_read(read, text, column, name):
    assert read(text, name, column=column) == ["a", "b, ]"]


@pytest.mark.parametrize(
    "lines", [['["a"]', '["b"]'], ["[1] a, b", "[2] c"], ['["GET /", 1] ok'], ["[info]"], ["["]]
)
def test_lines_that_start_with_a_bracket_stay_lines(read, lines):
    assert read("\n".join(lines) + "\n") == lines


@given(
    values=st.lists(
        st.sampled_from(["1.10", "-1e+30", "-Infinity", "true", '"\\ud83d\\ude00"', '"a\\"]"']),
        min_size=1,
    ),
    block=st.integers(1, 9),
)
def test_an_array_reads_the_same_wherever_its_blocks_end(read, monkeypatch, values, block):
    monkeypatch.setattr(jsontext, "_BLOCK", block)
    expected = [json.loads(value) if value[0] == '"' else value for value in values]
    assert read(f"[{','.join(values)}]", format="json") == expected


def test_an_array_longer_than_any_line_is_streamed(tmp_path):
    (tmp_path / "big").write_text(json.dumps([{"v": "a", "pad": "x" * 10_000}] * 2000))
    tracemalloc.start()
    try:
        with open_values(str(tmp_path / "big"), Layout(column="v")) as source:
            assert source.check(str).count == 2000
        assert tracemalloc.get_traced_memory()[1] < 2 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[\n"a",\n"b"', "line 3: .*never closed"),
        ('[\n"a",\n"b', "line 3: not valid JSON: Unterminated string in item 2"),
        ('[\n"a"\n"b"]', "line 3: .*lacks a comma"),
        ('[\n"a",\n]', "line 3: not valid JSON"),
        ('["a", 1]\n["b", 2]\n', "line 2: more follows"),
        ('["a", ["b"]]', "line 1, item 2: a JSON list"),
        ('{\n"data": [{"v": 1}]}', r"jq -c '\.data\[\]'"),
        ("[]", "has no values"),
        ("[" * 100_000, "nested too deeply"),
        ("[[" + "0," * (2 << 20), "line 1: a JSON item of over"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_array_is_refused_with_the_place_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "data.json")


@pytest.mark.parametrize(
    "record",
    [{"a.b.c": "x"}, {"a.b": {"c": "x"}}, {"a": {"b.c": "x"}}, {"a": 1, "A.b": {"C": "x"}}],
)
def test_a_dot_may_part_two_keys_or_lie_in_one(read, record):
    assert read(json.dumps(record), column="a.b.c") == ["x"]
