import threading
import time
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from poplar import _extras
from poplar.errors import InputError, PoplarError
from poplar.privacy import noise as noise_module
from poplar.privacy.calibration import Privacy
from poplar.privacy.noise import Noise
from tests.privacy.distributions import follows, masses, unrelated

GAUSSIAN = Privacy(1.22, 2**-40).calibrate(256)
LAPLACE = Privacy(1.22, 2**-40, "laplace").calibrate(256, 1000, 10)


def ones(count):
    return np.ones(count, np.int64)


def draw(mechanism, count):
    with closing(Noise(mechanism)) as noise:
        return np.array([value for _ in range(count // 500) for value in noise.draw(ones(500))])


@pytest.mark.parametrize("mechanism", [GAUSSIAN, LAPLACE], ids=["gaussian", "laplace"])
def test_draws_follow_the_calibrated_distribution_and_no_near_one(mechanism):
    samples = draw(mechanism, 40_000)
    kind, scale = mechanism.privacy.noise, mechanism.scale
    assert follows(samples, masses(kind, scale))
    for factor in (0.85, 1.2):
        assert not follows(samples, masses(kind, scale * factor))
    assert not follows(samples + int(scale / 5), masses(kind, scale))
    assert not follows(samples, masses("laplace" if kind == "gaussian" else "gaussian", scale))
    for lag in (1, 500, noise_module._BLOCK):
        pairs = samples[: len(samples) // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
        assert unrelated(pairs[:, 0].ravel(), pairs[:, 1].ravel())
    assert not unrelated(samples, samples)


def test_draws_are_discrete_gaussians_and_not_rounded_continuous_ones():
    mechanism = Privacy(11.9, 1e-6).calibrate(1)
    assert Fraction(2, 5) < mechanism.scale < Fraction(3, 5)
    expected = masses("gaussian", mechanism.scale)
    assert follows(draw(mechanism, 8000), expected)
    rounded = np.random.default_rng(1).normal(0, float(mechanism.scale), 8000).round()
    assert not follows(rounded, expected)


def test_each_count_gets_the_noise_and_the_limits_of_its_own_spend():
    spends = np.tile([1, 16], 4000)
    with closing(Noise(GAUSSIAN, spends=[16])) as noise:
        values, (errors, total) = np.array(noise.draw(spends)), noise.limits(spends)
    assert follows(values[0::2], masses("gaussian", GAUSSIAN.scale))
    assert follows(values[1::2], masses("gaussian", GAUSSIAN.scale / 4))
    assert errors[:2] == [GAUSSIAN.error, pytest.approx(GAUSSIAN.error / 4, abs=1)]
    assert total == pytest.approx(GAUSSIAN.slack(4000 + 4000 // 16), rel=0.001)


@pytest.mark.parametrize(("mechanism", "spend"), [(GAUSSIAN, 257), (GAUSSIAN, 0), (LAPLACE, 2)])
def test_a_spend_that_the_accounting_does_not_cover_draws_nothing(mechanism, spend):
    with pytest.raises(PoplarError, match="cannot spend"):
        Noise(mechanism, spends=[spend])


def test_opendp_checks_the_scale_of_a_larger_spend():
    with pytest.raises(PoplarError, match="does not confirm"):
        noise_module.measurement(replace(GAUSSIAN.spending(16), spend=15))


def test_two_supplies_are_unrelated():
    assert unrelated(draw(GAUSSIAN, 2000), draw(GAUSSIAN, 2000))


def test_every_draw_is_given_out_once_and_made_ahead_on_another_thread(monkeypatch):
    threads, drawn = set(), []

    def numbered(zeros):
        threads.add(threading.current_thread())
        drawn.extend(range(len(drawn), len(drawn) + len(zeros)))
        return drawn[-len(zeros) :]

    monkeypatch.setattr(noise_module, "measurement", lambda _: numbered)
    with closing(Noise(GAUSSIAN, ahead=3000)) as noise:
        deadline = time.monotonic() + 60
        while len(drawn) < 3000:
            assert time.monotonic() < deadline, "nothing was drawn before it was asked for"
            time.sleep(0.001)
        taken = [
            value for count in (3000, 0, 1, 511, 512, 9000) for value in noise.draw(ones(count))
        ]
    assert taken == list(range(13_024))
    assert threading.current_thread() not in threads


def test_closing_ends_a_draw_that_is_waiting():
    noise = Noise(GAUSSIAN)
    threading.Timer(0.05, noise.close).start()
    with pytest.raises(PoplarError, match="closed"):
        noise.draw(ones(1_000_000))


def test_too_small_a_scale_draws_nothing():
    with pytest.raises(PoplarError, match="does not confirm"):
        Noise(replace(GAUSSIAN, scale=Fraction(80)))


def test_without_opendp_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(_extras, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"poplar-heavy-hitters\[dp\]"):
        Noise(GAUSSIAN)
