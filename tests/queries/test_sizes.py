import pytest

from poplar.privacy.calibration import Privacy
from poplar.queries import sizes
from tests.queries.runs import over

LAPLACE = over(50, max_bytes=1, privacy=Privacy(80.0, 1e-6, "laplace"))


@pytest.mark.parametrize(
    ("query", "dropped", "smallest"),
    [
        (over(2), 0, 3),
        (over(500), 9, 500),
        (over("30%"), 10, 5),
        (over("100%"), 0, 3),
        (over("100%"), 1, None),
        (LAPLACE, 1000, 50),
    ],
)
def test_the_smallest_batch_can_reach_its_threshold(query, dropped, smallest):
    assert sizes.smallest_batch(query, 3, dropped) == smallest


def test_the_largest_batch_works_and_one_report_more_does_not():
    largest = sizes.largest_batch(LAPLACE, 3, 300)
    assert not sizes.refusal(LAPLACE, 3, largest) and sizes.refusal(LAPLACE, 3, largest + 1)
    assert [sizes.largest_batch(LAPLACE, 3, waiting) for waiting in (49, 60)] == [None, 60]


def test_a_wide_stride_limits_a_batch_too():
    assert sizes.largest_batch(over(10, stride=8), 100, 655_370) == 655_369


def test_accepted_drops_lower_the_threshold_only_until_every_report_must_agree():
    assert sizes.largest_basis(over("25%"), 20, 32) == 32
    assert sizes.largest_basis(over("25%"), 20, 900) == 80
    assert sizes.largest_basis(over("100%"), 20, 21) == 20
