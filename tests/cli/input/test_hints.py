"""A user who follows the reader's hints gets every row, or is told of each one that is left out."""

import io
import json
import re
import shlex
from contextlib import redirect_stderr

from hypothesis import given, settings
from hypothesis import strategies as st

from poplar.errors import InputError

MANY = settings(max_examples=max(60, settings().max_examples))
FLAGS = re.compile(
    r"(?:(?:--(?:delimiter (?:'.'|[^\s])(?:ab)?|(?:skip-lines|header-line|max-fields|column) \d+"
    r"|no-quotes|format \w+)) ?)+(?:numbers the columns, for a --column from 1 to (\d+))?"
)


def hints(message):
    """Each way out that a message offers, as changes to the layout."""
    for match in FLAGS.finditer(message):
        words, change = shlex.split(match[0].partition("numbers")[0]), {}
        while words:
            field = words.pop(0)[2:].replace("-", "_")
            value = field == "no_quotes" or words.pop(0)
            if field in ("skip_lines", "header_line", "max_fields"):
                value = int(value)
            change[field] = "\t" if value == "tab" else value
        numbers = range(1, int(match[1] or 0) + 1)
        yield from [change | {"column": str(number)} for number in numbers] or [change]
    if match := re.search(r"choose one of '(.*?)' with --column", message):
        yield from ({"column": name} for name in match[1].split("', '"))
    if match := re.search(r"--column is 1 to (\d+)", message):
        yield from ({"column": str(number)} for number in range(1, int(match[1]) + 1))
    if "--charset" in message:
        yield {"charset": "cp1252"}


def follow(read, data, name, layout, depth=5):
    """Every reading that hints lead to. Each hint must lead to one, maybe through more hints."""
    with redirect_stderr(io.StringIO()) as said:
        try:
            return [(layout, read(data, name, **layout), said.getvalue())]
        except InputError as error:
            message = str(error)
    changes = list(hints(message))
    assert changes and depth, (layout, message)
    readings = []
    for change in changes:
        assert layout | change != layout, (layout, message)
        readings += follow(read, data, name, layout | change, depth - 1)
    return readings


def left_out(layout, said):
    """The lines that the user asked to leave out, or was told of."""
    told = sum(map(int, re.findall(r"skipped (\d+) ", said)))
    return told + layout.get("skip_lines", 0)


COLUMNS = {
    "id": lambda row: str(row + 1),
    "Site Name": lambda row: ("oak.test", "ash.test")[row % 2],
    "état": lambda row: ("up", "né", "down")[row % 3],
    "a.rather.long.name.that.goes.on.for.more.than.forty.characters": lambda row: f"/{row}",
}
MISHAPS = ["none", "no header", "title", "marker", "row names", "free text", "stray quote", "log"]


@MANY
@given(
    columns=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=3, unique=True),
    rows=st.integers(2, 5),
    delimiter=st.sampled_from(",;\t|"),
    mishap=st.sampled_from(MISHAPS),
    charset=st.sampled_from(["utf-8", "cp1252"]),
    guess=st.sampled_from([None, "nothing", "id", "oak.test", "1"]),
)
def test_every_hint_about_a_table_works(read, columns, rows, delimiter, mishap, charset, guess):
    body = [[COLUMNS[column](row) for column in columns] for row in range(rows)]
    top = {
        "no header": [],
        "title": [["Report"], [], columns],
        "marker": [["#", *columns]],
        "log": [["#Version: 1"], [f"#Fields: {columns[0]}", *columns[1:]]],
    }.get(mishap, [columns])
    if mishap == "free text":
        body[-1][-1] += f"{delimiter}more"
    elif mishap == "stray quote":
        body[-1][-1] = '"' + body[-1][-1]
    wanted = [[row[index] for row in body] for index in range(len(columns))]
    if mishap == "row names":
        body = [[f"r{number}", *row] for number, row in enumerate(body)]
    data = "".join(delimiter.join(row) + "\n" for row in top + body).encode(charset)

    readings = follow(read, data, "data.csv", {"column": guess})
    for layout, values, said in readings:
        # Beyond those, only the header may go: one that the user named, or was warned of.
        lost = len(top) + rows - len(values) - left_out(layout, said)
        if lost and not top:
            assert layout.get("header_line") == 1 or "looks like a row" in said, layout
        assert lost <= (layout.get("header_line") != 0), (layout, said)
    if guess is None:
        found = [values for _, values, _ in readings]
        assert [column for column in wanted if column not in found] == []


KEYS = st.sampled_from(["a", "A", "b", "a.b", "b.", "", "x y", "new\nline", "-", "long" * 20])
RECORDS = st.dictionaries(
    KEYS,
    st.recursive(
        st.sampled_from(["oak", 7, True, ["x"]]),
        lambda inner: st.dictionaries(KEYS, inner, max_size=3),
        max_leaves=5,
    ),
    max_size=3,
)


@MANY
@given(record=RECORDS, array=st.booleans(), guess=st.sampled_from([None, "nothing", "a", "a.b"]))
def test_every_hint_about_json_works(read, record, array, guess):
    records = [{"plain": "ash", **record}] * 3
    data = json.dumps(records, indent=1) if array else "\n".join(map(json.dumps, records))
    for layout, values, _ in follow(read, data, "data", {"column": guess}, depth=1):
        assert len(values) == 3, layout
