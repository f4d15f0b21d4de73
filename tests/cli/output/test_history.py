import csv
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from poplar.cli.output import outline
from poplar.cli.output.forms import Output
from poplar.cli.output.history import chart, forms, timeline, trends
from poplar.client.fetcher import BatchStatus, History, Status
from poplar.errors import PoplarError, ProtocolError
from poplar.queries.kinds import make_query
from poplar.queries.steps import Hit
from poplar.task.task import Task
from poplar.task.windows import DAY, Windows
from tests.cli.output.test_forms import HOSTILE, NOISE, Page, result

PLAIN = Task("https://a.example", "https://b.example", make_query(hidden=True), bytes(32))
DAILY = replace(PLAIN, time_precision=DAY, windows=Windows(DAY, 3600))


def window(first, until):
    return {"start": f"2026-03-{first:02}T00:00:00Z", "end": f"2026-03-{until:02}T00:00:00Z"}


def of(counts, **fields):
    return result([Hit(*row) for row in counts.items()], **{"reports": 10_000, **fields})


def day(number, counts, joined=1, **fields):
    return of(counts, batch=number, window=window(number + 1 - joined, number + 1), **fields)


def history(results, without=(), **status):
    return History(results, list(without), Status(0, 0, 100, None, [], **status))


def ended(number, state, **fields):
    return BatchStatus(number, state, 0, 0, 0, False, None, **fields)


def verdicts(results, per_client=1):
    return {t.hit.value: t.verdict for t in trends.follow(results, per_client) if t.change}


@pytest.fixture
def week():
    return history(
        [
            day(1, {"oak": 900, "ash": 300, "elm": 100}),
            day(3, {"oak": 910, "elm": 100}),
            day(5, {"oak": 1790, "ash": 610, "elm": 205}, joined=2, reports=20_000),
            day(7, {"oak": 905, "elm": 400, "yew": 250}),
        ],
        [ended(2, "aborted", window=window(2, 3))],
        next_closing="2026-03-10T01:00:00Z",
    )


def test_windows_without_a_result_are_named_with_their_cause(week):
    assert [(p.name, p.remark) for p in timeline.periods(week, DAILY.windows)] == [
        ("2026-03-01", ""),
        ("2026-03-02", "no result: aborted"),
        ("2026-03-03", ""),
        ("2026-03-04 to 2026-03-05", "2 windows joined"),
        ("2026-03-06", "no result: too few reports"),
        ("2026-03-07", ""),
        ("2026-03-08", "no result: too few reports, or not yet collected"),
    ]


@pytest.mark.parametrize("span", [None, window(2, 2), window(2, 99)])
def test_a_window_that_is_no_time_is_the_leaders_fault(span):
    with pytest.raises(ProtocolError, match="no time"):
        timeline.periods(history([of({}, batch=1, window=span)]), DAILY.windows)


def test_the_table_tells_below_the_threshold_from_no_result(week, capsys):
    forms.show(Output(), week, DAILY)
    rows = {
        line.split()[-1]: line.split()[:-1] for line in capsys.readouterr().out.split("\n")[1:8]
    }
    assert rows["ash"] == ["300", "-", "below", "610", "-", "below", "-", "gone"]
    assert rows["elm"] == ["100", "-", "100", "205", "-", "400", "-", "+295%"]
    assert rows["yew"][-1] == "new" and rows["oak"][-1] == "-"


def test_a_chart_has_no_line_where_a_string_was_not_found_and_nothing_where_no_result_is(week):
    axis = chart.Axis(timeline.periods(week, DAILY.windows)[:-1], 3)
    ash = axis.trend(next(t for t in trends.follow(week.results, 1) if t.hit.value == "ash"))
    assert re.findall(r"M(\d+)", ash.line) == ["0", "6"]
    assert re.findall(r"M(\d+) .*?H(\d+)V200", ash.area) == [("4", "6"), ("12", "14")]
    assert axis.known == "M0 200V0H2V200M4 200V0H10V200M12 200V0H14V200"
    assert ash.band == ""


def test_the_band_is_the_error_on_each_side_of_the_line():
    found = history([day(1, {"oak": 100}, guarantee=NOISE)])
    axis = chart.Axis(timeline.periods(found, DAILY.windows), 0)
    oak = axis.trend(trends.follow(found.results, 1)[0])
    assert (oak.top, oak.line) == (0.012, "M0 33l1 0 1 0")
    assert oak.band == "M0 17l1 0 1 0 0 33-1 0-1 0"


def test_the_table_says_if_few_results_lie_behind_its_changes(week, capsys):
    forms.show(Output(), week, DAILY)
    assert "compared with only the 3 before it" in capsys.readouterr().out


def test_a_retired_task_with_too_few_reports_left_has_no_more_to_come():
    left = [Status(n, 0, 20, None, [], needed=22, retired=True) for n in (21, 22)]
    assert [status.more_to_come for status in left] == [False, True]


def test_more_reports_are_no_rise():
    assert verdicts([of({"oak": 500}), of({"oak": 1500}, reports=30_000)]) == {}


def test_a_rise_must_pass_the_noise_and_one_persons_many_reports():
    def rise(error=0, per_client=1):
        noise = NOISE | {"error": error}
        return verdicts([of({"oak": n}, guarantee=noise) for n in (200, 400)], per_client)

    assert (rise(), rise(error=90), rise(per_client=20)) == ({"oak": "+100%"}, {}, {})


def test_a_steady_climb_is_rising_and_a_past_or_weekly_peak_is_not():
    climb, past = range(1000, 2000, 100), [500] * 8 + [3000, 2000]
    weekly = [500, 500, 1510, 500, 500, 500, 500, 500, 500, 1500]
    days = zip(climb, past, weekly, strict=True)
    assert list(verdicts([of(dict(zip("cpw", row, strict=True))) for row in days])) == ["c"]


@pytest.mark.parametrize(("deviation", "most"), [(0, 0), (0.1, 2)])
def test_strings_that_only_waver_do_not_rise(deviation, most):
    random, means = np.random.default_rng(1), 20_000 / np.arange(1, 501)
    days = random.poisson(means * np.exp(random.normal(0, deviation, (30, 500)))).tolist()
    results = [
        of({str(n): c for n, c in enumerate(row) if c >= 50}, reports=10**6, threshold=50)
        for row in days
    ]
    found = trends.follow(results, 1)
    assert any(trend.change == "gone" for trend in found)
    assert sum(trend.sure for trend in found) <= most


def test_a_change_near_the_threshold_is_in_doubt():
    found = verdicts([of({"ash": 22, "elm": 90}), of({"fir": 21, "yew": 80})])
    assert found == {"ash": "gone?", "elm": "gone", "fir": "new?", "yew": "new"}


def test_a_stand_in_is_not_the_string_that_reads_like_it():
    results = [result([Hit("<hash 00>", 150, problem)]) for problem in ("lost", None)]
    assert [trend.change for trend in trends.follow(results, 1)] == ["new", "gone"]


def test_a_prefix_is_no_string_and_is_never_below_the_threshold(tmp_path, capsys):
    kinds = enumerate((True, False), 1)
    found = history([result([Hit("a.org/", 150, prefix=kind)], batch=n) for n, kind in kinds])
    forms.show(Output(html=tmp_path / "page.html"), found, PLAIN)
    assert [line.split() for line in capsys.readouterr().out.splitlines()[4:6]] == [
        ["below", "150", "new", "a.org/"],
        ["150", "unlisted", "gone?", "a.org/", "(prefix)"],
    ]
    assert {"prefix", "not listed"} <= set(Page(tmp_path / "page.html").text)
    forms.show(Output(csv=True), found, PLAIN)
    rows = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [row["prefix"] for row in rows] == ["true", ""]


def test_json_and_csv_have_every_result(week, capsys):
    week.results.append(day(8, {}))
    forms.show(Output(json=True), week, DAILY)
    assert json.loads(capsys.readouterr().out) == {"batches": [r.to_dict() for r in week.results]}
    forms.show(Output(csv=True), week, DAILY)
    out, err = capsys.readouterr()
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [(r["batch"], r["count"]) for r in rows if r["value"] in ("ash", "")] == [
        ("1", "300"),
        ("5", "610"),
        ("8", ""),
    ]
    assert window(1, 2).items() <= rows[0].items() and "2026-03-02: no result: aborted" in err


def test_csv_keeps_parts_blanks_and_weights_and_the_page_shows_the_parts(tmp_path, capsys):
    delays = (Hit("<100", 300, error=50),)
    parts = (Hit("<DE>", 400, error=60, parts=delays, median=50.0, p95=95.0),)
    extras = {"by": ["count", "delay"], "blank": 7, "too_long": 0, "max_weight": 10}
    found = history([result([Hit("oak", 500, error=70, parts=parts)], batch=1, **extras)])
    forms.show(Output(csv=True, html=tmp_path / "page.html"), found, PLAIN)
    assert [line.split(",", 6)[6] for line in capsys.readouterr().out.splitlines()] == [
        "value,count,error,by_count,by_delay,remainder,median,p95,blank,too_long,max_weight",
        "oak,500,70,,,100,,,7,0,10",
        "oak,400,60,<DE>,,100,50.0,95.0,7,0,10",
        "oak,300,50,<DE>,<100,,,,7,0,10",
    ]
    assert "<DE>" in Page(tmp_path / "page.html").text


def test_a_weight_that_was_not_found_may_be_above_the_threshold_by_luck():
    assert trends.ceiling(of({})) == 19 and trends.ceiling(of({}, guarantee=NOISE)) == 29
    assert 290 < trends.ceiling(of({}, guarantee=NOISE, threshold=200, max_weight=10)) < 1000


def test_hostile_strings_stay_text_in_every_form(tmp_path, capsys):
    hits = [Hit(value, 500, value) for value in [*HOSTILE, "<b>" * 99]]
    found = history([result(hits[n::2], batch=n + 1) for n in (0, 1)])
    forms.show(Output(html=tmp_path / "page.html"), found, PLAIN)
    assert capsys.readouterr().out.replace("\n", "").isprintable()
    page = Page(tmp_path / "page.html")
    assert not {"script", "img", "link"} & {tag for tag, _ in page.tags}
    assert all(a["href"].startswith("#s") for tag, a in page.tags if tag == "a")
    assert {"<script>alert(1)</script>", "<b>" * 99, "below the threshold"} <= set(page.text)
    forms.show(Output(csv=True), found, PLAIN)
    cells = [cell for row in csv.reader(io.StringIO(capsys.readouterr().out)) for cell in row]
    assert "'=1+1" in cells and not any(cell.strip().startswith(("=", "@")) for cell in cells)


def test_a_histogram_without_windows_has_no_threshold(tmp_path, capsys):
    settings = {"threshold": None, "guarantee": {k: v for k, v in NOISE.items() if k != "band"}}
    results = [of({"oak": 100 * n, "ash": -3}, batch=n, **settings) for n in (1, 4)]
    found = history(results, [ended(2, "refused"), ended(3, "aborted")])
    forms.show(Output(html=tmp_path / "page.html"), found, PLAIN)
    out, text = capsys.readouterr().out, "".join(Page(tmp_path / "page.html").text)
    assert "threshold" not in (out + text).lower() and "batch 2" not in out + text
    assert "batch 3: no result: aborted" in out and "+300%" in text


def test_with_no_result_it_says_why_and_writes_no_page(tmp_path, capsys):
    expired = history([], [ended(1, "done", expired=True)], retired=True)
    with pytest.raises(PoplarError, match="no result to draw"):
        forms.show(Output(html=tmp_path / "page.html"), expired, DAILY)
    assert re.search("have expired.*\n.*retired", capsys.readouterr().out)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("weight", [None, 10])
def test_a_share_is_of_the_same_total_as_in_one_result(tmp_path, weight):
    found = of({"oak": 500 * (weight or 1)}, batch=1, blank=8000, max_weight=weight)
    assert [line.share for line in outline.lines(found)] == ["25.00%"]
    forms.show(Output(html=tmp_path / "page.html"), history([found]), PLAIN)
    assert ">25.00%<" in (tmp_path / "page.html").read_text()


def test_fewer_blanks_are_no_rise_and_nor_is_the_noise_in_their_count():
    def after(count, blank, error=0):
        noise = NOISE | {"error": 0, "blank_error": error}
        before = [of({"oak": 500}, blank=8000, guarantee=noise)] * 7
        return verdicts([*before, of({"oak": count}, blank=blank, guarantee=noise)])

    assert after(1000, 6000) == {}
    assert after(500, 9000) == {"oak": "+100%"}
    assert after(500, 9000, error=500) == {}


def test_noise_in_the_blanks_lifts_no_share_over_the_whole():
    found = of({"oak": 300}, blank=10_050, guarantee=NOISE | {"blank_error": 600})
    assert trends.share(300, found) == 1
