"""Heavy prefixes in each form of output, and the map and GeoJSON of places."""

import json
import re
from dataclasses import replace

import pytest

from poplar import heavy_hitters
from poplar.cli.output import geojson, tiles
from poplar.queries.steps import Hit
from tests.cli.running import document, poplar

PLACES = [(48.8584, 2.2945)] * 3 + [(-33.85, 151.21), (-33.87, 151.2), (-33.9, 151.25)]
TEXT = "".join(f"{latitude},{longitude}\n" for latitude, longitude in PLACES)
GEO = ("heavy-hitters", "-", "--encoding", "geo", "--prefixes", "--threshold", 3)


@pytest.fixture(scope="module")
def result():
    return heavy_hitters(TEXT.split(), 3, encoding="geo", prefixes=True)


def test_each_polygon_holds_the_places_that_it_counts(result):
    features = geojson.document(result)["features"]
    assert [feature["properties"]["tile"] for feature in features] == [
        "10/942/614",
        "18/132742/90182",
    ]
    for feature in features:
        ((first, (west, south), south_east, (east, north), last),) = feature["geometry"][
            "coordinates"
        ]
        assert first == last == [west, north] and south_east == [east, south]
        inside = sum(south < y < north and west < x < east for y, x in PLACES)
        assert inside == feature["properties"]["count"] == 3


def test_a_row_that_is_no_place_is_kept_but_not_drawn(result):
    odd = [Hit("<invalid \\xff>", 5, "not valid"), Hit("1,1/999", 4, prefix=True)]
    mixed = replace(result, hits=[*odd, *result.hits])
    features = geojson.document(mixed)["features"]
    assert [feature["geometry"] is None for feature in features] == [False, False, True, True]
    assert tiles.draw(mixed) == tiles.draw(result)


@pytest.mark.parametrize("values", [["0,0"], ["90,-180", "-90,179.9999"], ["1,1/1", "1,1/17"]])
def test_the_view_holds_every_tile_and_a_grid(result, values):
    drawn = tiles.draw(replace(result, hits=[Hit(value, 1) for value in values]))
    assert len(drawn.squares) == len(values)
    for x, y, side, *_ in drawn.squares:
        assert 0 < x < x + side < drawn.width and 0 < y < y + side < drawn.height
    assert drawn.meridians and all(0 <= line.at <= drawn.width for line in drawn.meridians)
    assert drawn.parallels and all(0 <= line.at <= drawn.height for line in drawn.parallels)


def test_the_command_prints_geojson_and_draws_the_tiles(result, tmp_path):
    run = poplar(*GEO, "--geojson", "--html", tmp_path / "map.html", stdin=TEXT)
    assert json.loads(run.stdout)["features"] == geojson.document(result)["features"]
    drawn = re.findall(r"<rect [^>]*><title>(.*?): 3<", (tmp_path / "map.html").read_text())
    assert drawn == list(result.counts)


def test_the_table_says_which_rows_overlap():
    arguments = ("heavy-hitters", "-", "--encoding", "ip", "--prefixes", "--threshold", 2)
    printed = poplar(*arguments, stdin="10.0.0.1\n10.0.0.2\n").stdout
    assert "10.0.0.0/24\n\n0 strings and 1 prefix reached" in printed and "overlap" in printed


def test_a_plan_has_a_prefixs_error_and_only_the_strides_that_count_every_zoom():
    noise = ("--epsilon", 1, "--delta", 1e-9)
    plan = document("plan", "--clients", 10_000, *GEO[2:-1], "auto", *noise)
    assert plan["cost"]["noise"]["prefix_error"] > plan["cost"]["noise"]["error"]
    assert (plan["bits"], [cost["stride"] for cost in plan["strides"]]) == (40, [1, 2])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--geojson", "only the geo encoding"),
        ("--encoding geo --geojson --csv", "takes the place of"),
        ("--prefixes", "and text is not one"),
        ("--encoding ip --prefixes --compatible", "leave out --compatible"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_any_input_is_read(flags, cause):
    run = poplar("heavy-hitters", "-", "--threshold", 1, *flags.split(), stdin=b"\xff\0")
    assert run.exit_code and cause in run.stderr
