"""The privacy that a search spends, added up along every path by a count of the test's own."""

from collections import Counter
from dataclasses import replace

import numpy as np
import opendp.prelude as dp
import pytest

from poplar.errors import AbortError
from poplar.privacy.calibration import Privacy
from poplar.queries import blanks, heavy_hitters, prefix_sets
from poplar.queries.budget import within_budget
from poplar.queries.kinds import new_query
from poplar.queries.search import Pruning
from poplar.queries.steps import Open
from poplar.queries.threshold import Threshold

PRIVACY = Privacy(1.22, 2**-40)
SEARCHES = [
    {"encoding": "text"},
    {"encoding": "domain"},
    {"encoding": "hex"},
    {"encoding": "text", "long_strings": "coded"},
    {"encoding": "text", "by": ("os:2", "ms=1,2", "app:1")},
    {"long_strings": "hash", "hash_bits": 32, "by": ("ms=1",)},
    {"encoding": "text", "blanks": None},
    {"encoding": "text", "pruning": None},
    {"encoding": "text", "pruning": None, "by": ("os:1",)},
]


def random_search(seed, settings):
    """A query and its steps. For odd seeds a lying peer picks the counts, and so the paths."""
    generator = np.random.default_rng(seed)
    query = new_query(
        threshold=Threshold.parse(30_000),
        max_bytes=int(generator.integers(1, 7)),
        stride=seed // 2 % 8 + 1,
        **{"privacy": PRIVACY} | settings,
    )
    lengths = generator.integers(query.max_bytes + 1, size=6)
    strings = ["".join(generator.choice(list("ab01"), n // 2 * 2)) for n in lengths]
    by = {field.name: "1" for field in query.fields}
    votes = query.plain_counts(Counter({query.vote(s, by): 40_000 for s in strings}), seed)
    search, answer, steps = query.search(240_000, bytes(32)), None, []
    while True:
        try:
            steps.append(step := search.send(answer))
        except StopIteration:
            return query, steps
        answer = votes.count(step.param)
        if seed % 2:
            answer[generator.integers(len(answer), size=2)] = 0
            answer[generator.integers(len(answer), size=4)] = 50_000
            answer[generator.integers(min(2, len(answer)))] = 50_000  # near the ends of strings


def allowed(rho):
    """Whether OpenDP finds so much zCDP within the guarantee."""
    dp.enable_features("contrib")
    space = dp.atom_domain(T="i64"), dp.absolute_distance(T="i64")
    release = dp.c.make_zCDP_to_approxDP(dp.m.make_gaussian(*space, (2 * rho) ** -0.5))
    return release.map(1).delta(PRIVACY.epsilon) <= PRIVACY.delta


def most_spent(query, steps):
    """The greatest sum of 1 / (2 scale^2) over the counts that any one index is in.

    Where a blank can take a string's place, the most that a blank's path spends is added.
    """
    mechanism, levels, most = query.mechanism(240_000), [], {False: 0, True: 0}
    for step in steps:
        length, spent = step.param.level + 1, {}
        costs = {n: 1 / (2 * mechanism.spending(n).scale ** 2) for n in set(step.spends.tolist())}
        for prefix, spend in zip(step.param.prefixes, step.spends.tolist(), strict=True):
            path = int.from_bytes(prefix) >> -length % 8
            assert path not in spent
            above = (known.get(path >> length - bits) for bits, known in reversed(levels))
            spent[path] = next(filter(None, above), 0) + float(costs[spend])
            blank = bool(query.blanks) and prefix[0] >= 0xF8
            most[blank] = max(most[blank], spent[path])
        levels.append((length, spent))
    return sum(most.values())


@pytest.mark.parametrize("settings", SEARCHES, ids=str)
def test_no_path_spends_more_than_the_budget_and_some_spend_nearly_all(settings):
    spent = [most_spent(*random_search(seed, settings)) for seed in range(16)]
    assert allowed(max(spent)) and not allowed(1.05 * max(spent))


@pytest.mark.parametrize(("reports", "windows"), [(3, 1), (2, 5)])
def test_a_persons_reports_on_one_path_cost_one_budget_for_each_window(reports, windows):
    """They move each of its counts together, so the cost grows with the square of their number."""
    settings = SEARCHES[4] | {"privacy": replace(PRIVACY, per_client=reports, windows=windows)}
    one = max(most_spent(*random_search(seed, settings)) for seed in range(6, 10))
    each_window = one * (reports * windows) ** 2 / windows
    assert allowed(each_window) and not allowed(1.05 * each_window)


@pytest.fixture
def overspending(monkeypatch):
    """The final count takes back the unit of one level that its path was counted on."""
    honest = Pruning.final_spend
    monkeypatch.setattr(Pruning, "final_spend", lambda self, counted: honest(self, counted - 1))


def test_a_planted_overspend_is_seen(overspending, monkeypatch):
    monkeypatch.setattr(heavy_hitters, "within_budget", lambda search, units: search)
    spent = [most_spent(*random_search(seed, SEARCHES[0])) for seed in range(16)]
    assert not allowed(max(spent))


def test_an_aggregator_aborts_before_a_planted_overspend(overspending):
    with pytest.raises(AbortError, match="more than the privacy budget"):
        for seed in range(16):
            random_search(seed, SEARCHES[0])


def test_a_budget_that_forgets_the_blanks_is_seen(monkeypatch):
    monkeypatch.setattr(blanks, "UNITS", 0)
    assert not allowed(max(most_spent(*random_search(seed, SEARCHES[0])) for seed in range(16)))


def step(length, spends):
    rows = np.array([[prefix] for prefix in spends], np.uint8)
    return prefix_sets.count(rows, length, prefix_sets.as_counts(list(spends.values())))


def run(*steps, units):
    def search():
        for each in steps:  # noqa: UP028 (a tuple's iterator takes no answers)
            yield each
        return []

    return list(within_budget(search(), units))


def test_only_the_counts_on_a_path_are_charged_to_it():
    start = step(1, {0x00: 1, 0x80: 1}), step(2, {0x00: 1, 0x40: 1})
    assert len(run(*start, step(8, {0x01: 2, 0x81: 3}), units=4)) == 3
    for last in ({0x01: 3, 0x81: 3}, {0x01: 2, 0x81: 4}):
        with pytest.raises(AbortError, match="level 7 would spend more"):
            run(*start, step(8, last), units=4)


@pytest.mark.parametrize("second", [step(1, {0: 1}), Open((b"\0",))], ids=["again", "opening"])
def test_a_step_that_the_accounting_does_not_cover_aborts(second):
    with pytest.raises(AbortError, match="does not cover"):
        run(step(1, {0: 1}), second, units=4)


@pytest.mark.parametrize("settings", SEARCHES[:7], ids=str)
def test_noise_is_drawn_ahead_for_every_spend_and_for_few(settings):
    for seed in (0, 7, 15):
        query, steps = random_search(seed, settings)
        assert {n for each in steps for n in each.spends.tolist()} <= {1, *query.spends()}
    assert len(replace(query, max_bytes=8191, stride=1).spends()) <= 16
