from contextlib import ExitStack, closing

import pytest

from poplar.cluster.private import PrivateMachine
from tests.cluster.machines import QUICK_HEALTH_CHECKS, workers_of
from tests.server.harness import until


@pytest.fixture(scope="session")
def running_head():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in QUICK_HEALTH_CHECKS.items():
            patch.setenv(name, value)
        machine = PrivateMachine(2)
    with closing(machine):
        yield machine


@pytest.fixture
def head(running_head, monkeypatch):
    """A cluster's head with 2 CPUs, whose token is in the environment."""
    for name, value in running_head.environment.items():
        monkeypatch.setenv(name, value)
    yield running_head
    until(lambda: not workers_of(running_head))


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack
