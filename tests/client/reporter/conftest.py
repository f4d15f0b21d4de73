import time
from contextlib import ExitStack

import pytest

from poplar.client.reporter import reporter
from tests.client.reporter.world import NOON, World
from tests.server.harness import PATIENCE


@pytest.fixture
def world(tmp_path, monkeypatch):
    """Makes a `World`. The clock says noon, and moves only by `world.wait`."""
    clock = [NOON]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    monkeypatch.setattr(reporter, "_EXIT_WAIT", PATIENCE)  # A busy machine may need longer.
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(World(tmp_path, clock, **settings))
