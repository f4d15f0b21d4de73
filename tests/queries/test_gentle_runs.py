"""The gentle search on real reports and real noise, against its simulation on plain counts."""

import json
from collections import Counter

import numpy as np
import pytest

from poplar.crypto.shares import LEAF
from poplar.errors import AbortError
from poplar.local.job import Job
from poplar.local.run import run
from poplar.privacy.calibration import Privacy
from poplar.protocol.messages import Message, Type
from tests.protocol.parties import Pair
from tests.queries.test_gentle import apart, gentle
from tests.queries.test_hashed import hashed, name
from tests.server.harness import Deployment

PRIVACY = Privacy(8, 1e-6)


def errors(hits):
    return {hit.value: hit.error for hit in hits}


def test_a_run_finds_the_same_rows_with_the_same_spread():
    query = gentle(privacy=PRIVACY, max_bytes=7)
    tally = apart([80] * 120, 2) + Counter({"full si": 80, "rare": 1})
    result, (hits, forecast) = run(Job(query, tally)), query.simulate(tally)
    assert errors(result.hits) == errors(hits)
    assert result.counts.keys() == tally.keys() - {"rare"}
    assert tuple(level.level for level in result.levels) == forecast.levels
    assert result.evaluations == pytest.approx(sum(forecast.widths) * tally.total(), rel=0.15)
    assert errors(hits)["(("] < errors(hits)["full si"] == result.guarantee["error"]
    short = [hit for hit in result.hits if len(hit.value) == 2]
    spread = np.sqrt(np.mean([(hit.count - 80) ** 2 for hit in short]))
    # Five standard errors either way. An inner level's noise would be 3.5 times as wide.
    assert spread == pytest.approx(short[0].error / 8.4, rel=0.35)


def test_two_servers_find_the_same_rows(tmp_path):
    query = gentle(privacy=PRIVACY, max_bytes=5)
    tally = Counter({"": 90, "a\1": 100, "\u00e9t\u00e9": 110, "rare": 1})
    with Deployment(tmp_path, query) as deployment:
        deployment.start().submit(tally.elements())
        result = deployment.collect()
    assert errors(result.hits) == errors(query.simulate(tally)[0])
    assert result.counts.keys() == tally.keys() - {"rare"}
    assert all(abs(hit.count - tally[hit.value]) <= hit.error for hit in result.hits)
    assert result.guarantee == query.guarantee(301) | {"blank_error": query.blank_error(301)}


@pytest.mark.slow
def test_two_servers_count_hashes_that_the_collector_names_then_and_later(tmp_path):
    query = hashed(privacy=PRIVACY, stride=4)
    trace, known = "at frame\n" * 1000, tmp_path / "known.json"
    tally = Counter({trace: 120, "short": 100, "rare": 1})
    with Deployment(tmp_path, query) as deployment:
        deployment.start().submit(tally.elements())
        known.write_text(json.dumps(["short"]))
        first = deployment.run("collect", "--dictionary", known, "--json")
        known.write_text(json.dumps(["short", trace]))
        again = deployment.run("collect", "--batch", "1", "--dictionary", known, "--json")
    first, again = (json.loads(printed.stdout)["results"] for printed in (first, again))
    assert {row["value"] for row in first} == {name(trace), "short"}
    assert {row["value"] for row in again} == {trace, "short"}
    (error,) = set(errors(query.simulate(tally)[0]).values())
    assert all(abs(row["count"] - tally[row["value"]]) <= row["error"] == error for row in again)


def test_a_final_count_is_held_to_its_own_smaller_error():
    query = gentle(privacy=PRIVACY, max_bytes=31)
    (error,) = errors(query.simulate(Counter(a=200))[0]).values()
    lift = 2 * error + 1
    assert lift < query.mechanism(200).error
    with Pair.of(query, ["a"] * 200) as pair, pytest.raises(AbortError, match="level 255 exceed"):
        while True:
            reply = Message.decode(pair["helper"].respond(pair.request()))
            if reply.type is Type.VERIFY_REPLY and pair["helper"].level == 255:
                lifts = LEAF.encode([lift] * (len(reply.back) // LEAF.size))
                reply = reply._replace(back=LEAF.add(reply.back, lifts).tobytes())
            pair["leader"].receive(reply.encode())
