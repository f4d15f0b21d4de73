"""--by and --weight, from files of every kind to every form of output."""

import json
from pathlib import Path

import pytest

from tests.cli.running import document, poplar
from tests.queries.test_blanks import new
from tests.server.harness import Deployment

VISITS = "site,country,ms,n\na,DE,50,4\na,DE,300,2\na,<b>,120,3\na,,NA,1\nb,FR,1,1\n"
BY = "--column site --count n --by country --by ms=100,250 --threshold 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("v.csv").write_text(VISITS)


def run(flags, file="v.csv", status=0):
    result = poplar("heavy-hitters", file, *flags.split())
    assert result.exit_code == status, result.output
    return result


def test_csv_has_a_column_for_each_field():
    assert run(f"{BY} --csv").stdout.splitlines()[:6] == [
        "value,country,ms,count,remainder,median,p95",
        "a,,,10,1,,",
        "a,DE,,6,0,100.0,250.0",
        "a,DE,<100,4,,,",
        "a,DE,100 to <250,0,,,",
        "a,DE,>=250,2,,,",
    ]


def test_the_table_and_the_page_show_parts_estimates_and_the_remainder():
    table = run(f"{BY} --html v.html").stdout
    assert "    country: DE  (median <100, 95th percentile >=250)" in table
    assert "    country: <b>  (median 175, 95th percentile 242)" in table
    assert "    other country" in table and "      ms: >=250" in table
    page = Path("v.html").read_text()
    assert "other country" in page and "&lt;b&gt;" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("edges", "estimates"),
    [("100", "median >=100, 95th percentile >=100"), ("200", "median <200, 95th percentile >=200")],
)
def test_with_one_edge_an_estimate_names_the_side_that_it_lies_on(edges, estimates):
    assert (
        f"a  ({estimates})" in run(f"--column site --count n --by ms={edges} --threshold 3").stdout
    )


def test_a_record_may_lack_a_field_but_a_file_may_not():
    records = [{"u": "a"}, *[{"u": "a", "os": {"name": "x"}}] * 2, {"u": "a"}]
    Path("v.jsonl").write_text("\n".join(map(json.dumps, records)))
    (row,) = json.loads(run("--column u --by os.name --threshold 2 --json", "v.jsonl").stdout)[
        "results"
    ]
    assert (row["parts"], row["remainder"]) == ([{"value": "x", "count": 2}], 2)
    assert "no field 'app'" in run("--column u --by app --threshold 2", "v.jsonl", 2).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--by nation", "'country', 'ms', 'n' with --by"),
        ("--by country:1", "v.csv, line 2: the field 'country'"),
        ("--by country=1", "line 2: the field 'country' is not a number"),
        ("--weight ms --max-weight 9", "line 5: the weight is missing"),
        ("--weight ms", "needs --max-weight"),
        ("--max-weight 9", "needs --weight"),
        ("--by country --compatible", "leave out --compatible"),
        ("--by country --long-strings coded", "no fields"),
    ],
)
def test_a_mistake_is_named(flags, cause):
    assert cause in run(f"--column site --threshold 2 {flags}", status=2).stderr


def test_weights_above_the_greatest_are_told_of_and_each_sum_has_its_error():
    result = run("--column site --weight n --max-weight 1 --threshold 2 --csv")
    assert "3 of the weights were over 1" in result.stderr
    assert result.stdout.splitlines() == ["value,count,error", "a,4,42"]


@pytest.mark.parametrize("columns", ["lat,lon", "lat --column lon", "x,y"])
def test_a_place_comes_from_one_column_or_from_two(columns):
    Path("p.csv").write_text('lon,lat,"x,y"\n' + '13.4,52.5,"52.5,13.4"\n' * 2)
    result = run(f"--column {columns} --encoding geo --threshold 2 --csv", "p.csv")
    assert result.stdout.splitlines()[1].startswith('"52.') and not result.stderr


def test_places_that_are_all_light_get_a_hint_that_works():
    Path("p.txt").write_text("52.5,13.4\n52.6,13.4\n")
    assert "With --prefixes" in run("--encoding geo --threshold 2", "p.txt").stdout
    assert "1 prefix reached" in run("--encoding geo --threshold 2 --prefixes", "p.txt").stdout


def test_two_servers_give_what_one_machine_gives(tmp_path):
    query = new(3, by=["country:3", "ms=100,250"], weight="n", max_weight=1)
    with Deployment(tmp_path / "d", query, min_batch=5) as deployment:
        deployment.start()
        task = deployment.files / "task.toml"
        sent = poplar("submit", task, "v.csv", "--column", "site", "--count", "n")
        assert sent.exit_code == 0, sent.output
        collected = deployment.collect().to_dict()
    local = document("heavy-hitters", "v.csv", *BY.split(), "--weight", "n", "--max-weight", 1)
    assert collected["results"] == local["results"] and local["results"][0]["parts"]
