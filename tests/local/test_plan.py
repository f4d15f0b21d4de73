import json
import random
from collections import Counter
from dataclasses import asdict, replace

import numpy as np
import pytest

from poplar.errors import InputError
from poplar.local.costs import cost as cost_of
from poplar.local.plan import plan
from poplar.local.timing import Speed
from poplar.local.workload import expected_holders
from poplar.privacy.calibration import Privacy
from poplar.protocol.terms import Terms
from poplar.queries.kinds import make_query, new_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank
from tests.protocol.parties import HISTOGRAM, Pair
from tests.queries.runs import over, shard


def test_laplace_gives_the_papers_example():
    figures = plan(over("1%", privacy=Privacy(1.22, 2**-40, "laplace")), 50_000_000)
    noise = figures.cost.noise
    assert (figures.bits, figures.threshold) == (256, 500_000)
    assert (noise.queries, noise.query_epsilon, noise.error) == (25_600, 0.001, 60_000)
    assert (noise.band, noise.refusal) == ((440_000, 560_000), None)
    assert round(noise.accurate_clients, -3) == 50_000_000


def test_the_default_needs_under_a_million_clients_for_the_same_accuracy():
    query = over("1%", privacy=Privacy(1.22, 2**-40))
    clients = plan(query, 50_000_000).cost.noise.accurate_clients
    figures = plan(query, clients)
    assert clients < 1_000_000
    assert figures.cost.noise.error / figures.threshold <= 60_000 / 500_000


@pytest.mark.parametrize("long_strings", [None, "coded"])
def test_the_fewest_clients_are_the_fewest_that_a_collection_accepts(long_strings):
    query = over("0.3%", privacy=Privacy(1, 1e-9), long_strings=long_strings)
    noise = plan(query, 1000).cost.noise
    assert f"{noise.fewest_clients:,} reports" in noise.refusal
    query.check_batch(noise.fewest_clients)
    with pytest.raises(InputError):
        query.check_batch(noise.fewest_clients - 1)


def test_no_number_of_clients_makes_up_for_a_fixed_threshold():
    noise = plan(over(50, privacy=Privacy(1, 1e-9)), 10**6).cost.noise
    assert noise.fewest_clients is noise.accurate_clients is None
    assert f"a threshold of {noise.error + 1:,}" in noise.refusal


def test_a_stride_trades_revealed_counts_for_round_trips_traffic_and_noise():
    one, _, four = plan(over("1%", privacy=Privacy(1, 1e-9)), 10**6).strides
    assert (one.round_trips, four.round_trips) == (513, 129)
    assert four.traffic < one.traffic / 3.5
    assert four.noise.error == pytest.approx(one.noise.error / 2, rel=0.01)
    assert four.prefixes > 1.9 * one.prefixes


def test_the_papers_job_has_about_50_000_evaluations_a_report():
    cost = plan(over("0.1%"), 400_000).cost
    assert cost.evaluations / 400_000 == pytest.approx(50_000, rel=0.05)
    assert cost.widest == 2000
    assert 0 < cost.seconds < cost.most_seconds
    assert cost.memory < cost.most_memory


@pytest.mark.parametrize(
    "query",
    [
        over("2%", encoding="hex", max_bytes=11),
        over("2%", encoding="hex", max_bytes=11, stride=3),
        over("2%", encoding="hex", max_bytes=500, long_strings="payload", stride=2),
        make_query(candidates=tuple(f"{n:02x}" for n in range(50)), encoding="hex"),
    ],
    ids=["plain", "stride", "payload", "histogram"],
)
def test_the_plan_foretells_a_real_collection(query):
    figures = plan(query, 500)
    source = random.Random(0)
    strings = [s for n in expected_holders(500) for s in [source.randbytes(11).hex()] * n]
    with Pair(query, shard(query, *query.measure(strings)), terms=Terms(2)) as pair:
        pair.finish()
        outcome = pair["leader"].outcome
    assert figures.report_size == sum(part.shape[1] for part in pair.reports[0])
    assert figures.cost.round_trips == len(pair.transcript) // 2
    assert figures.cost.traffic == pytest.approx(sum(map(len, pair.transcript)), rel=0.03)
    assert figures.cost.evaluations == pytest.approx(outcome.evaluations, rel=0.25)
    assert figures.cost.widest >= max(level.candidates for level in outcome.levels)


@pytest.mark.parametrize("settings", [{}, {"long_strings": "hash"}], ids=str)
def test_the_plan_foretells_a_new_tasks_blanks_and_skipped_padding(settings):
    query = new_query(threshold=Threshold.parse("1%"), max_bytes=63, stride=2, **settings)
    source, holders = random.Random(0), expected_holders(500)
    sizes = [source.randint(1, 7) for _ in holders]
    strings = [source.randbytes(4).hex()[:size] for size in sizes]
    votes = [string for string, n in zip(strings, holders, strict=True) for _ in range(n)]
    with Pair(query, shard(query, *query.measure(votes)), terms=Terms(2)) as pair:
        pair.finish()
        outcome = pair["leader"].outcome
    cost = cost_of(query, 500, mean_bytes=4)
    assert cost.round_trips == pytest.approx(len(pair.transcript) // 2, rel=0.15)
    assert cost.traffic == pytest.approx(sum(map(len, pair.transcript)), rel=0.15)
    assert cost.evaluations == pytest.approx(outcome.evaluations, rel=0.35)


@pytest.mark.parametrize(
    ("encoding", "spell"),
    [
        ("domain", lambda source: source.randbytes(6).hex()),
        ("url", lambda source: "https://" + source.randbytes(6).hex() + ".org/"),
        ("ip", lambda source: ".".join(map(str, source.randbytes(4)))),
        ("geo", lambda source: f"{source.uniform(-60, 60)},{source.uniform(-180, 180)}"),
    ],
)
def test_the_plan_foretells_the_candidates_of_a_noisy_search(encoding, spell):
    query = new_query(
        threshold=Threshold.parse("auto"), privacy=Privacy(4, 1e-9), encoding=encoding
    )
    source, holders = random.Random(0), expected_holders(20_000)
    tally = Counter({query.validate(spell(source)): int(n) for n in holders})
    planned = query.forecast_random(holders, query.encoder.size(next(iter(tally))))
    assert sum(planned.widths) == pytest.approx(sum(query.forecast(tally).widths), rel=0.4)


@pytest.mark.parametrize("privacy", [None, Privacy(4, 1e-9)])
def test_the_weight_that_a_string_needs_allows_for_the_coins(privacy):
    query = new_query(threshold=Threshold.parse(6000), max_weight=60, max_bytes=3, privacy=privacy)
    votes = np.random.default_rng(0).poisson(cost_of(query, 10**5).holders, 600).tolist()
    tally = Counter({f"{n:03}": count for n, count in enumerate(votes)})
    tally[Blank.NOTHING] = 10**5 - tally.total()
    assert len(query.simulate(tally)[0]) / len(votes) == pytest.approx(0.92, abs=0.04)


@pytest.mark.parametrize("clients", [1, 10**12])
@pytest.mark.parametrize(
    "query",
    [
        over(1, encoding="hex", raw_bits=1),
        over("100%", encoding="hex", raw_bits=65_536),
        over(10**13),
        over("1%", max_bytes=4 << 20, long_strings="payload"),
        over("1%", max_bytes=512, long_strings="coded", privacy=Privacy(1, 1e-9, "laplace")),
        replace(HISTOGRAM, privacy=Privacy(1, 1e-9)),
    ],
    ids=["1 bit", "most bits", "out of reach", "payload", "coded", "histogram"],
)
def test_extreme_plans_are_finite_and_ordered(query, clients):
    figures = plan(query, clients)
    json.dumps(asdict(figures), allow_nan=False)
    for cost in figures.strides:
        assert 0 < cost.seconds <= cost.most_seconds
        assert 0 < cost.memory <= cost.most_memory


@pytest.mark.parametrize("clients", [0, -1, 10**13])
def test_an_impossible_number_of_clients_is_refused(clients):
    with pytest.raises(InputError, match="number of clients"):
        plan(over("1%"), clients)


def test_a_speed_is_the_line_through_two_timings_and_never_falls():
    assert Speed.fit((2, 14.0), (10, 30.0)) == Speed(10, 2)
    assert Speed.fit((2, 40.0), (10, 30.0)).evaluation > 0
