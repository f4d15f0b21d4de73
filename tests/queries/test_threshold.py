from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import InputError
from poplar.queries.threshold import Threshold


@pytest.mark.parametrize(
    ("threshold", "reports", "count"),
    [
        (50, 10, 50),
        (" 50 ", 1000, 50),
        (50.0, 1000, 50),
        (np.int64(3), 10, 3),
        (1, 1000, 1),
        (1.0, 1000, 1000),
        ("100%", 7, 7),
        ("0.1%", 20_000, 20),
        ("0.1 %", 20_001, 21),
        (0.07, 100, 7),  # 0.07 * 100 is 7.000000000000001
        ("7%", 100, 7),
        (np.float32(0.07), 100, 7),
        (1e-05, 1_000_000, 10),
        (Decimal("0.001"), 1001, 2),
        (Fraction(1, 3), 9, 3),
        (0.5, 0, 1),
    ],
)
def test_a_threshold_resolves_exactly(threshold, reports, count):
    assert Threshold.parse(threshold).resolve(reports) == count


@pytest.mark.parametrize(
    ("threshold", "cause"),
    [
        *[(bad, "more than zero") for bad in (0, -3, "0%", "-0.1", 0.0)],
        ("100.1%", "at most 100%"),
        (2.5, "write 2.5%"),
        *[
            (bad, "must be a count")
            for bad in ("", "many", "0,5", "1/0", "1e999999999", True, None, float("nan"), "5%%")
        ],
    ],
)
def test_an_impossible_threshold_is_refused_with_its_cause(threshold, cause):
    with pytest.raises(InputError, match=cause):
        Threshold.parse(threshold)


@given(
    st.integers(1, 10**12)
    | st.fractions(Fraction(1, 10**9), 1, max_denominator=10**9)
    | st.floats(1e-20, 1)
)
def test_a_threshold_reads_back_from_its_text(number):
    threshold = Threshold.parse(number)
    assert Threshold.parse(str(threshold)) == threshold
