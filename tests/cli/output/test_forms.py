import csv
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

from poplar.cli.output.forms import Output
from poplar.errors import InputError, PoplarError
from poplar.queries.result import Result
from poplar.queries.steps import Hit, LevelSummary

HOSTILE = [
    "\x1b[2J\x1b]0;title\x07",
    "\x9b31m\rover",
    "[bold red]markup[/]",
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "=1+1",
    " @SUM(A1)",
    "a;=1+1",
    "evil\u202etxt.exe",
    "two\nlines",
]
NOISE = {
    "epsilon": 1,
    "delta": 1e-9,
    "noise": "gaussian",
    "scale": 1,
    "error": 10,
    "band": [10, 30],
}


def result(hits, **fields):
    return Result(
        **{
            "hits": hits,
            "reports": 200,
            "rejected": 3,
            "threshold": 20,
            "bits": 16,
            "backend": "portable",
            "evaluations": 1200,
            "seconds": {"shard": 0.5, "aggregate": 2.0},
            "long_strings": None,
            "guarantee": None,
            "levels": [LevelSummary(0, 2, 2, 200), LevelSummary(15, 4, 3, 197)],
            **fields,
        }
    )


def of(values):
    return result([Hit(value, 20) for value in values])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)

    def spans(self, kind):
        return [
            tuple(map(float, re.findall(r"[\d.]+", attrs["style"])))
            for _, attrs in self.tags
            if attrs.get("class") == kind and "style" in attrs
        ]


@pytest.fixture
def page(tmp_path):
    def page(shown):
        Output(html=tmp_path / "page.html").show(shown)
        assert [path.name for path in tmp_path.iterdir()] == ["page.html"]
        return Page(tmp_path / "page.html")

    return page


def test_the_table_has_counts_shares_and_bars_in_proportion(capsys):
    Output().show(result([Hit("oak", 100), Hit("ash", 25)]))
    assert capsys.readouterr().out.splitlines() == [
        "count    share                                  value",
        "  100   50.00%  ██████████████████████████████  oak",
        "   25   12.50%  ███████▌                        ash",
        "",
        "2 strings reached the threshold of 20 in 200 reports; 3 rejected.",
        "16 bits, 1,200 evaluations on portable.",
        "Sharded in 0.50 s, aggregated in 2.00 s.",
    ]


def test_no_result_is_said_in_words(capsys, page):
    assert "No string reached the threshold of 20" in "".join(page(result([])).text)
    assert capsys.readouterr().out.startswith("No string reached the threshold of 20")


@pytest.fixture(params=["table", "csv", "page"])
def words(request, capsys, page):
    """What one form of output says about a result. CSV says it on standard error."""

    def words(shown):
        if request.param == "page":
            return "".join(page(shown).text)
        Output(csv=request.param == "csv").show(shown)
        out, err = capsys.readouterr()
        if request.param == "csv":
            assert out == "value,count\noak,20\n"
        return err if request.param == "csv" else out

    return words


def test_a_collected_result_names_its_origin_and_accounts_for_every_report(words):
    origin = {"task": "abc", "batch": 7, "closed": "2026-03-01T12:00:00Z"}
    text = words(result([Hit("oak", 20)], dropped=30, **origin))
    assert "From task abc, batch 7, closed 2026-03-01T12:00:00Z." in text
    assert "230 reports acknowledged: 197 counted, 3 rejected, 30 dropped." in text
    assert "Warning" not in text


def test_a_low_threshold_is_warned_of_with_the_remedy(words):
    text = words(result([Hit("oak", 20)], task="abc", threshold=9))
    assert "Warning: The threshold was 9" in text and "--min-batch" in text


def test_a_hostile_task_id_stays_text(words):
    assert r"task \x1b[2J<b>." in words(result([Hit("oak", 20)], task="\x1b[2J<b>"))


def test_hostile_strings_stay_text_in_the_table(capsys):
    Output().show(of(HOSTILE))
    lines = capsys.readouterr().out.split("\n")
    assert all(line.isprintable() for line in lines)
    assert lines[1].endswith(r'"\x1b[2J\x1b]0;title\x07"')
    assert lines[3].endswith("  [bold red]markup[/]")
    assert lines[len(HOSTILE) + 1] == ""


def test_different_strings_never_look_the_same(capsys):
    values = ["", '""', "a", "a ", "a\0", r"a\x00", r'"a\x00"', "a\u200b"]
    Output().show(of(values))
    assert len({line.rstrip() for line in capsys.readouterr().out.splitlines()[1:9]}) == 8


def test_a_long_string_is_shortened_on_a_terminal_only(capsys, monkeypatch):
    long = "a" + "x" * 300 + "z"
    Output().show(of([long]))
    assert long in capsys.readouterr().out
    monkeypatch.setenv("COLUMNS", "72")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    Output().show(of([long]))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines[1]) == 72 and re.search(r" ax+…x+z$", lines[1])
    assert "shortened" in lines[-1]


@pytest.mark.parametrize("length", [20, 26, 27, 40, 300])
def test_wide_characters_do_not_wrap_a_row(capsys, monkeypatch, length):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    Output().show(of(["語" * length]))
    row = capsys.readouterr().out.splitlines()[1]
    assert 78 <= len(row) + row.count("語") <= 80
    assert ("…" in row) == (length > 26)


def test_an_ascii_terminal_gets_ascii(monkeypatch):
    stdout = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr("sys.stdout", stdout)
    Output().show(of(["café"]))
    assert b"#  caf\\xe9\n" in stdout.buffer.getvalue()


def test_json_is_exact_and_printable(capsys):
    Output(json=True).show(of(HOSTILE))
    text = capsys.readouterr().out
    assert text.rstrip("\n").isprintable()
    assert [row["value"] for row in json.loads(text)["results"]] == HOSTILE


def test_hostile_strings_stay_text_in_csv(capsys):
    Output(csv=True).show(of([*HOSTILE, "+x", "-x", "'=1", "\t=1"]))
    text = capsys.readouterr().out
    assert re.sub("[\t\n]", "", text).isprintable()
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []
    assert "\n'=1+1,20\n" in text and "\n''=1,20\n" in text


def test_ordinary_strings_are_exact_in_csv(capsys):
    values = [
        "007",
        "-5",
        "a,b",
        'say "hi"',
        "two\nlines",
        "C:\\dir",
        "",
        " a",
        "é👨\u200d🎨",
        "'a",
    ]
    Output(csv=True).show(of(values))
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out)))
    assert rows == [["value", "count"], *([value, "20"] for value in values)]


def test_a_stand_in_is_marked_in_every_form(capsys, page):
    shown = result([Hit("oak", 30), Hit(r"<invalid \xff>", 20, "not valid")])
    assert "not valid" in page(shown).text
    assert "<invalid \\xff>  (!) not valid\n" in capsys.readouterr().out
    Output(csv=True).show(shown)
    assert capsys.readouterr().out == "value,count,problem\noak,30,\n<invalid \\xff>,20,not valid\n"


def test_hostile_strings_stay_text_in_the_page_and_it_fetches_nothing(page):
    hostile, harmless = page(of(HOSTILE)), page(of("x" * len(value) for value in HOSTILE))
    assert hostile.tags == harmless.tags
    assert "<script>alert(1)</script>" in hostile.text
    assert "".join(hostile.text).replace("\n", "").isprintable()
    assert not any(tag == "script" or {"src", "href"} & set(attrs) for tag, attrs in hostile.tags)
    assert not re.search(r"url\(|@import", "".join(hostile.text))


def test_the_chart_places_bars_threshold_band_and_errors_on_one_scale(capsys, page):
    shown = page(result([Hit("oak", 90), Hit("ash", 25)], guarantee=NOISE))
    assert shown.spans("bar") == [(0, 90), (0, 25)]
    assert shown.spans("line") == [(20, 0)] * 2
    assert shown.spans("band") == [(10, 20)] * 2
    assert shown.spans("error") == [(80, 20), (15, 20)]
    assert "6 noised counts, of which 5 were above the error bound" in "".join(shown.text)
    assert "Each count is within 10 of the truth" in capsys.readouterr().out


def test_a_negative_count_has_no_bar(capsys, page):
    noise = {key: value for key, value in NOISE.items() if key != "band"}
    shown = page(result([Hit("oak", -4)], threshold=None, guarantee=noise))
    assert (shown.spans("bar"), shown.spans("line")) == ([(0, 0)], [])
    assert capsys.readouterr().out.splitlines()[1].split() == ["-4", "-2.00%", "oak"]


def test_the_page_never_replaces_a_file_of_another_kind(tmp_path):
    (tmp_path / "data.csv").write_text("precious")
    with pytest.raises(InputError, match="would overwrite"):
        Output(html=tmp_path / "data.csv")


def test_the_result_is_printed_even_if_the_page_cannot_be_written(tmp_path, capsys):
    (folder := Path(tmp_path, "gone")).mkdir()
    output = Output(csv=True, html=folder / "page.html")
    folder.rmdir()
    with pytest.raises(PoplarError, match="cannot write"):
        output.show(of(["oak"]))
    assert capsys.readouterr().out == "value,count\noak,20\n"
