"""`make mutate`. Each check runs a test twice, so pytest runs this only when it is named."""

import pytest

from tests.mutation.breakages import BREAKAGES
from tests.mutation.mutants import check


@pytest.mark.parametrize("breakage", BREAKAGES, ids=lambda breakage: breakage.name)
def test_the_breakage_is_caught(breakage):
    check(breakage)
