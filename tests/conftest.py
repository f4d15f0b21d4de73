"""What every test shares: hypothesis profiles, the back ends and the folder of test vectors.

`HYPOTHESIS_PROFILE=long` tries many more examples, and new ones on each run.
"""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

# The `backend` fixture only sets a variable, so it need not be reset between examples.
settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=500, derandomize=False, print_blob=True
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        from poplar.crypto.core import backends

        metafunc.parametrize("backend", backends(), indirect=True)


@pytest.fixture
def backend(request, monkeypatch):
    """Runs the test once on each back end that this machine can run, and is its name."""
    monkeypatch.setenv("POPLAR_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds `vectors/` and `data/`."""
    if not (SHARED / "vectors").is_dir():
        reason = f"the test vectors are not in {SHARED}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED
