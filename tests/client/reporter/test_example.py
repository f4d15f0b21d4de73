"""examples/uncaught.py, as a user runs it."""

import subprocess
import sys

from poplar import Reporter
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from tests.client.scripted import Answer, Pair
from tests.server.harness import PATIENCE, ROOT


def test_an_uncaught_exception_is_reported_also_if_the_leader_was_away(tmp_path):
    with Pair(tmp_path, query=new_query(threshold=Threshold.parse(1), max_bytes=63)) as pair:
        pair.leader.script = [Answer(503)] * 99
        command = [sys.executable, ROOT / "examples/uncaught.py", pair.path, tmp_path / "queue"]
        done = subprocess.run([*command, "http"], capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith("ValueError")
        pair.leader.script = []
        reporter = Reporter(pair.path, tmp_path / "queue")
        assert reporter.flush(PATIENCE)
        reporter.close()
    assert pair.count("ValueError in read_port") == [1]
