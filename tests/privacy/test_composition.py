"""One person's many reports: in a window, in a batch of windows, and over a year.

OpenDP is asked here about the worst case itself, in which all of them move the same counts.
"""

from dataclasses import replace
from math import log, sqrt

import opendp.prelude as dp
import pytest

from poplar.errors import PoplarError
from poplar.privacy.calibration import NOISES, Privacy
from poplar.privacy.noise import measurement

DAILY = Privacy(1.22, 2**-40)
LEVELS = 64


def epsilon_of(gaussian, distance):
    return dp.c.make_zCDP_to_approxDP(gaussian).map(distance).epsilon(DAILY.delta)


@pytest.mark.parametrize("noise", NOISES)
def test_k_reports_take_k_times_the_noise_and_opendp_refuses_less(noise):
    one = replace(DAILY, noise=noise).calibrate(LEVELS)
    nine = replace(DAILY, noise=noise, per_client=9).calibrate(LEVELS)
    assert float(nine.scale / one.scale) == pytest.approx(9, rel=0.01)
    measurement(nine)
    with pytest.raises(PoplarError, match="does not confirm"):
        measurement(replace(nine, scale=8 * one.scale))


def test_a_year_of_daily_windows_is_what_opendp_makes_of_it():
    gaussian = measurement(DAILY.calibrate(LEVELS))
    assert DAILY.composed(1) == (DAILY.epsilon, DAILY.delta)
    for windows in 2, 30, 365:
        exact = epsilon_of(gaussian, sqrt(LEVELS * windows))
        assert exact <= DAILY.composed(windows).epsilon <= 1.02 * exact
    assert 29 < DAILY.composed(365).epsilon < 32


@pytest.mark.parametrize("windows", [2, 30])
def test_a_batch_of_windows_costs_no_more_than_as_many_batches(windows):
    privacy = replace(DAILY, windows=windows, per_client=3)
    gaussian = measurement(privacy.calibrate(LEVELS))
    assert epsilon_of(gaussian, 3 * windows * sqrt(LEVELS)) <= privacy.composed(windows).epsilon

    privacy = replace(privacy, noise="laplace")
    for levels in 1, LEVELS, 4096:
        each = measurement(privacy.calibrate(levels)).map(3 * windows)
        rho = levels * each**2 / 2  # Bun and Steinke: pure epsilon is (epsilon^2 / 2)-zCDP.
        spent = min(levels * each, rho + 2 * sqrt(-rho * log(privacy.delta)))
        assert spent <= privacy.composed(windows).epsilon


def test_joined_windows_give_a_count_no_more_to_spend():
    mechanism = replace(DAILY, windows=4).calibrate(LEVELS)
    mechanism.spending(LEVELS)
    with pytest.raises(PoplarError, match="cannot spend"):
        mechanism.spending(LEVELS + 1)
