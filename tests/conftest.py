"""What every test shares: hypothesis profiles, the back ends and the folder of test vectors.

`HYPOTHESIS_PROFILE=long` tries many more examples, and new ones on each run.
"""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.forks.python import PYTHON

SHARED = Path(__file__).resolve().parents[2] / "shared"
VECTORS = [
    *(f"cfrg/Poplar1_{name}.json" for name in (*range(6), "bad_corr_inner")),
    *(f"cfrg/{name}.json" for name in ("IdpfBBCGGI21_0", "XofFixedKeyAes128", "XofTurboShake128")),
    *(f"edge/deep_level_{level}.json" for level in (254, 255)),
    *(f"edge/{name}.json" for name in ("long_context", "odd_seed_correction", "one_bit")),
    *(f"edge/resample_{name}.json" for name in ("authenticator", "correlation", "count")),
    *(f"edge/resample_{name}_rand.json" for name in ("shard", "verify")),
]

# A shell's background job ignores Ctrl-C, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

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


def dismiss(server):
    """End a server's process when its test is over. For `make coverage`, it must exit by itself."""
    if "COVERAGE_PROCESS_CONFIG" in os.environ:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(10)
    server.kill()
    server.wait()


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        from poplar.crypto.core import backends

        metafunc.parametrize("backend", backends(), indirect=True)


@pytest.fixture(scope="session", autouse=True)
def _forking():
    with PYTHON.forking():
        yield


@pytest.fixture
def backend(request, monkeypatch):
    """Runs the test once on each back end that this machine can run, and is its name."""
    monkeypatch.setenv("POPLAR_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds `vectors/` and `data/`."""
    if not SHARED.is_dir():
        pytest.skip(f"there is no folder {SHARED} with the draft's test vectors")
    missing = [name for name in VECTORS if not (SHARED / "vectors" / name).is_file()]
    assert missing == [], f"{SHARED / 'vectors'} lacks files"
    return SHARED
