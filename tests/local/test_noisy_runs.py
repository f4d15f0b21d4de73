from collections import Counter

import pytest

import poplar
from poplar.errors import InputError
from poplar.local.run import prepare, run
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold


def strings(counts):
    return Counter({f"{40_503 * at % 65_536:04x}": n for at, n in enumerate(counts)})


@pytest.mark.slow
def test_a_run_on_100_000_reports_finds_all_above_the_band_and_none_below():
    settings = {"encoding": "hex", "max_bytes": 2, "privacy": Privacy(1.0, 1e-9), "blanks": None}
    low, high = new_query(threshold=Threshold.parse("2%"), **settings).guarantee(100_000)["band"]
    counts = [30_000, 8000, *[high] * 8, *[low - 1] * 8, *[2000] * 4, *[300] * 40]
    truth = strings(counts + [1] * (100_000 - sum(counts)))
    assert truth.total() == 100_000

    result = poplar.heavy_hitters(truth.elements(), "2%", encoding="hex", epsilon=1.0, delta=1e-9)

    assert result.guarantee["band"] == [low, high]
    assert {value for value, n in truth.items() if n >= high} <= result.counts.keys()
    assert all(truth[value] >= low for value in result.counts)
    errors = [count - truth[value] for value, count in result.counts.items()]
    assert 0 < max(map(abs, errors)) <= result.guarantee["error"]


@pytest.mark.parametrize(("noise", "stride"), [("gaussian", 4), ("laplace", 8)])
def test_a_stride_composes_over_the_counted_levels_only(noise, stride):
    truth = strings([1500, 400, 100])
    settings = {"encoding": "hex", "privacy": Privacy(2, 1e-9, noise), "stride": stride}
    # A new task keeps the paper's search under Laplace noise.
    job = prepare(truth.elements(), threshold="50%", compatible=noise == "gaussian", **settings)
    result = run(job)
    expected = Privacy(2, 1e-9, noise).calibrate(24 // stride, 2000, 1000)
    assert len(result.levels) == 24 // stride
    assert result.guarantee == expected.describe(1000)
    assert result.counts.keys() == {"0000"}


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_a_count_below_zero_is_read_as_negative(noise):
    absent = [f"x{n}" for n in range(200)]
    result = poplar.histogram(["a"] * 20, absent, epsilon=0.5, delta=1e-9, noise=noise)
    assert len(result.counts) == 200
    assert -result.guarantee["error"] <= min(result.counts.values()) < 0
    assert 0 < max(result.counts.values()) <= result.guarantee["error"]


def test_a_threshold_within_the_noise_is_refused_with_the_reports_that_would_do():
    with pytest.raises(InputError, match=r"at least [\d,]+ reports would do"):
        poplar.heavy_hitters(["a"] * 100, "10%", epsilon=1, delta=1e-9)
