import decimal
import math
import re
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar.errors import InputError, PoplarError
from poplar.privacy.calibration import FAILURE, NOISES, Privacy, paper_epsilon
from poplar.privacy.noise import measurement
from tests.privacy.distributions import convolve, masses

GAUSSIAN = Privacy(1.22, 2**-40)
LAPLACE = Privacy(1.22, 2**-40, "laplace")


def one_percent(reports):
    return -(-reports // 100)


def true_delta(mechanism):
    """The exact delta at the mechanism's epsilon, for one count that moves on every level.

    The Gaussian's privacy loss depends only on the sum of the noise over the levels.
    """
    sums = convolve(masses("gaussian", mechanism.scale), mechanism.levels)
    total = np.arange(len(sums)) - len(sums) // 2
    loss = (2 * total + mechanism.levels) / (2 * float(mechanism.scale) ** 2)
    over = loss > mechanism.privacy.epsilon
    return float(np.sum(sums[over] * -np.expm1(mechanism.privacy.epsilon - loss[over])))


def test_laplace_gives_the_papers_example():
    mechanism = LAPLACE.calibrate(256, 50_000_000, 500_000)
    assert (mechanism.queries, 1 / mechanism.scale) == (25_600, Fraction(1, 1000))
    assert round(float(paper_epsilon(1 / mechanism.scale, 25_600, 2**-40)), 2) == 1.22
    assert mechanism.error == 60_000
    assert mechanism.band(500_000) == (440_000, 560_000)


def test_the_default_buys_the_papers_accuracy_with_under_a_million_clients():
    assert 90 < GAUSSIAN.calibrate(256).deviation <= 91
    assert GAUSSIAN.fewest_reports(256, one_percent, Fraction(12, 100)) < 1_000_000


def test_a_laplace_histogram_spends_all_of_epsilon_on_its_one_level():
    assert Privacy(0.5, 1e-9, "laplace").calibrate(1).scale == 2


@pytest.mark.parametrize(("epsilon", "levels"), [(0.5, 1), (1.22, 8), (4, 16), (20, 32)])
def test_the_exact_privacy_loss_is_within_the_guarantee_and_not_far_within(epsilon, levels):
    mechanism = Privacy(epsilon, 1e-9).calibrate(levels)
    assert true_delta(mechanism) <= 1e-9
    assert true_delta(replace(mechanism, scale=mechanism.scale * Fraction(9, 10))) > 1e-9


@given(
    st.floats(1e-3, 1e4),
    st.floats(1e-30, 0.99),
    st.sampled_from(NOISES),
    st.integers(1, 65_536),
    st.integers(1, 10_000),
)
def test_opendp_confirms_every_calibration(epsilon, delta, noise, levels, width):
    mechanism = Privacy(epsilon, delta, noise).calibrate(levels, width, 1)
    assert len(measurement(mechanism)([0, 0])) == 2


@pytest.mark.parametrize("privacy", [GAUSSIAN, LAPLACE])
def test_opendp_refuses_one_percent_less_noise(privacy):
    mechanism = privacy.calibrate(256, 1000, 10)
    with pytest.raises(PoplarError, match="does not confirm"):
        measurement(replace(mechanism, scale=mechanism.scale * Fraction(99, 100)))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("scale", [Fraction(1, 10), Fraction(1, 2), Fraction(3), Fraction(11)])
@pytest.mark.parametrize("counts", [1, 2, 8])
def test_the_exact_chance_of_noise_beyond_the_slack_is_as_stated(noise, scale, counts):
    slack = replace(Privacy(1, 1e-9, noise).calibrate(1), scale=scale).slack(counts)
    sums = convolve(masses(noise, scale), 2 * counts)
    assert sums[np.abs(np.arange(len(sums)) - len(sums) // 2) > slack].sum() <= FAILURE


@pytest.mark.parametrize(
    ("privacy", "shape", "scale", "error", "slack"),
    [
        (GAUSSIAN, (256, 10**6, 10**4), "90.3", 1076, 15_217),
        (LAPLACE, (256, 10**6, 10**4), "1000", 60_000, 848_528),
    ],
)
def test_calibration_is_pinned_because_both_aggregators_must_agree(
    privacy, shape, scale, error, slack
):
    mechanism = privacy.calibrate(*shape)
    assert (mechanism.scale, mechanism.error, mechanism.slack(200)) == (
        Fraction(scale),
        error,
        slack,
    )


@pytest.mark.parametrize("noise", NOISES)
def test_calibration_ignores_the_applications_decimal_context(noise):
    # The two guarantees differ in the last bit, so that the second is not served from a cache.
    plain = Privacy(0.77, 1e-7, noise).calibrate(40, 1000, 10)
    with decimal.localcontext(decimal.Context(2, decimal.ROUND_FLOOR, traps=[decimal.Inexact])):
        odd = Privacy(math.nextafter(0.77, 1), 1e-7, noise).calibrate(40, 1000, 10)
    assert odd.scale == plain.scale


def test_calibration_needs_neither_opendp_nor_numpy():
    code = (
        "import sys; from poplar.privacy.calibration import Privacy; Privacy(1, 1e-9).calibrate(8);"
        "assert not {'opendp', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("privacy", [GAUSSIAN, LAPLACE])
def test_a_refusal_names_the_fewest_reports_that_would_do(privacy):
    with pytest.raises(InputError, match="could alone reach the threshold of 200") as refusal:
        privacy.check_threshold(256, 20_000, one_percent)
    fewest = int(re.search(r"at least ([\d,]+) reports", str(refusal.value))[1].replace(",", ""))
    privacy.check_threshold(256, fewest, one_percent)
    with pytest.raises(InputError):
        privacy.check_threshold(256, fewest - 1, one_percent)


@pytest.mark.parametrize("privacy", [GAUSSIAN, LAPLACE])
def test_a_refusal_of_a_fixed_count_names_a_threshold_that_would_do(privacy):
    with pytest.raises(InputError) as refusal:
        privacy.check_threshold(256, 20_000, lambda _: 50)
    least = int(re.search(r"a threshold of ([\d,]+),", str(refusal.value))[1].replace(",", ""))
    privacy.check_threshold(256, 20_000, lambda _: least)
    with pytest.raises(InputError):
        privacy.check_threshold(256, 20_000, lambda _: least - 1)


def test_the_cap_has_room_for_every_prefix_that_noise_can_lift_over_the_threshold():
    mechanism = GAUSSIAN.calibrate(256)
    assert mechanism.cap(100_000, 5000) == 100_000 // mechanism.band(5000)[0] > 100_000 // 5000


def test_the_cap_stays_small_when_the_noise_nearly_reaches_the_threshold():
    mechanism = GAUSSIAN.calibrate(256)
    assert mechanism.cap(100 * (mechanism.error + 1), mechanism.error + 1) == 400


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *(((bad, 1e-9), "epsilon") for bad in (0, -1, math.nan, math.inf, "1", True, 10**400)),
        *(((1, bad), "delta") for bad in (0, 1, -1e-9, math.nan, None)),
        ((1, 1e-9, "uniform"), "noise"),
    ],
)
def test_a_meaningless_guarantee_is_refused(arguments, cause):
    with pytest.raises(InputError, match=f"^{cause} must be"):
        Privacy(*arguments)


@pytest.mark.parametrize("noise", NOISES)
def test_noise_that_could_wrap_around_the_field_is_refused(noise):
    with pytest.raises(InputError, match="too small"):
        Privacy(1e-20, 1e-30, noise).calibrate(256)
