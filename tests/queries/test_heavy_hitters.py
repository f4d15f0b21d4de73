import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import poplar
from poplar.local import run as local
from poplar.privacy.calibration import Privacy
from tests.model import cheats
from tests.model.vdaf import Vdaf
from tests.queries.runs import CTX, collect, heavy, over, search_plainly, shard


def batches(strings):
    return st.lists(strings, min_size=1, max_size=6).flatmap(
        lambda pool: st.lists(st.sampled_from(pool), max_size=40)
    )


@given(batches(st.text("ab\0\1\u00e9", max_size=3)), st.integers(1, 6), st.integers(1, 8))
def test_a_run_equals_a_plain_count(backend, strings, threshold, stride):
    result = poplar.heavy_hitters(strings, threshold=threshold, stride=stride)
    assert result.counts == heavy(strings, threshold)
    assert (result.reports, result.rejected, result.backend) == (len(strings), 0, backend)


@settings(max_examples=40)
@given(st.data(), st.integers(1, 20), st.integers(1, 4), st.integers(1, 8))
def test_any_number_of_bits_gives_a_plain_count_at_the_predicted_cost(data, bits, t, stride):
    numbers = data.draw(batches(st.integers(0, 2**bits - 1)))
    strings = [(n << -bits % 8).to_bytes((bits + 7) // 8).hex() for n in numbers]
    job = local.prepare(strings, threshold=t, encoding="hex", raw_bits=bits, stride=stride)
    result = local.run(job)
    assert (result.counts, result.bits) == (heavy(strings, t), bits)
    if strings:
        widths = list(job.query.forecast(job.tally).widths)
        assert [level.candidates for level in result.levels] == widths
        assert result.evaluations == sum(widths) * len(strings)
        assert max(widths) <= job.query.width(len(strings))


def test_padding_keeps_near_strings_apart():
    counts = {"a": 2, "a\0": 3, "a\1": 4, "": 5, "\0": 6, "full": 7, "ful\0": 8, "ful\1": 9}
    result = poplar.heavy_hitters(Counter(counts).elements(), threshold=2, max_bytes=4)
    assert (result.counts, result.bits) == (counts, 40)


@pytest.mark.parametrize(
    ("encoding", "strings", "counts", "bits"),
    [
        ("text", ["e\u0301", "\u00e9", "e"], {"\u00e9": 2}, 24),
        ("hex", ["00FF", "00ff", "00", "", ""], {"00ff": 2, "": 2}, 24),
        ("domain", ["A" * 42, "a" * 42, "a.b"], {"a" * 42: 2}, 256),
    ],
)
def test_spellings_of_one_string_count_together(encoding, strings, counts, bits):
    result = poplar.heavy_hitters(strings, threshold=2, encoding=encoding)
    assert (result.counts, result.bits) == (counts, bits)


def test_a_heavy_leaf_that_is_no_string_is_marked_and_the_rest_stand():
    query = over(2, max_bytes=15)
    forged = [b"\x1b[2J", b"\xff\1", b""]
    indices = np.array([list(row.ljust(16, b"\0")) for row in forged * 2], np.uint8)
    honest = query.measure(["ok"] * 4 + ["<invalid >"] * 3)
    result = collect(query, shard(query, *honest), shard(query, indices))
    assert [(hit.value, hit.count, hit.problem is None) for hit in result.hits] == [
        ("ok", 4, True),
        ("<invalid >", 3, True),
        ("<invalid >'", 2, False),
        (r"<invalid \x1b[2J>", 2, False),
        (r"<invalid \xff\x01>", 2, False),
    ]


@pytest.mark.parametrize("stride", [1, 3])
def test_cheats_are_dropped_and_only_the_last_level_gives_results(stride):
    query = over(3, max_bytes=2, stride=stride)
    vdaf, (hi, lo) = Vdaf.of(query.scheme), map(bytes, query.measure(["hi", "lo"])[0])
    forged = [forge(vdaf, CTX, hi) for forge in cheats.CHEATS.values()]
    forged.append(cheats.late_failure(vdaf, CTX, lo, 23))
    honest = shard(query, *query.measure(["hi"] * 4 + ["lo"] * 2))
    result = collect(query, honest, cheats.rows(forged))
    assert (result.counts, result.rejected) == ({"hi": 4}, len(forged))


def test_a_stride_counts_every_nth_level_and_the_last():
    result = poplar.heavy_hitters(["a"] * 3, threshold=2, stride=5)
    assert [(level.level, level.candidates) for level in result.levels] == [
        (4, 32),
        (9, 32),
        (14, 32),
        (15, 2),
    ]


def test_under_noise_a_level_keeps_only_its_heaviest_prefixes():
    query = over(100, max_bytes=1, privacy=Privacy(50, 1e-6))
    indices, _ = query.measure(["z"] * 300)
    hits, steps = search_plainly(query, indices, noise=lambda counts: counts + 100)
    assert max(len(step.param.prefixes) for step in steps) == 2 * query.most_kept(300) == 6
    assert ("z", 400) in [(hit.value, hit.count) for hit in hits]


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_a_noisy_run_stays_within_its_error_bound(noise):
    counts = {"a": 1500, "b": 1000, "c": 30} | {str(digit): 1 for digit in range(10)}
    strings = list(Counter(counts).elements())
    random.Random(1).shuffle(strings)
    result = poplar.heavy_hitters(strings, threshold=500, epsilon=20, delta=1e-6, noise=noise)
    assert result.guarantee["noise"] == noise
    assert result.counts.keys() == {"a", "b"}
    assert all(abs(n - counts[v]) <= result.guarantee["error"] for v, n in result.counts.items())
