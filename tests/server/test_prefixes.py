"""Heavy prefixes through two real servers, as the collector prints them."""

import json

import pytest

from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from tests.server.harness import Deployment


@pytest.mark.slow
def test_the_collector_gets_a_place_with_its_parts_and_a_tile(tmp_path):
    privacy = Privacy(20.0, 1e-6)
    settings = {"encoding": "geo", "max_bytes": 4, "by": ("os:1",), "privacy": privacy}
    query = new_query(threshold=Threshold.parse(150), prefixes=True, **settings)
    spread = [f"{-10 - 4 * row},{100 + 4 * column}" for row in range(7) for column in range(8)]
    votes = [query.vote(place, {"os": "a"}) for place in ["48.8584,2.2945"] * 300 + spread * 4]
    with Deployment(tmp_path, query) as live:
        live.start().submit(votes)
        printed = live.run("collect", "--geojson")
    assert printed.returncode == 0, printed.stderr
    tile, place = (feature["properties"] for feature in json.loads(printed.stdout)["features"])
    assert (tile["tile"], tile["prefix"]) == ("3/6/4", True)
    assert abs(tile["count"] - 224) <= tile["error"]
    assert (place["tile"], place["parts"][0]["value"]) == ("18/132742/90182", "a")
    assert abs(place["count"] - 300) <= place["error"]
