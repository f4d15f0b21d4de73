"""The collector's commands and `poplar.Collector`, on real servers with windows."""

import time

import pytest

from poplar import Collector, InputError, PoplarError
from poplar.task.windows import Windows
from tests.cli.output.test_forms import Page
from tests.cli.running import document, poplar
from tests.server.harness import Deployment, until
from tests.server.test_host import edit, reload
from tests.server.test_windows import QUERY, stamped, upload


def test_a_task_with_windows_from_its_first_result_to_its_retirement(tmp_path):
    with Deployment(tmp_path, QUERY, min_batch=5, windows=Windows(1, 1)) as deployment:
        config = deployment.start().files / "collector.toml"
        collector, keys = Collector(config), deployment.sender.keys()
        assert "no result yet" in poplar("history", config).stdout
        with pytest.raises(PoplarError, match="next window closes at"):
            collector.collect()
        with pytest.raises(InputError, match="`last`"):
            collector.history(0)

        # The helper cannot open half of the second window's reports, so its batch is held.
        now, wrong = int(time.time()) + 2, (keys[0], keys[0])
        reports = stamped(deployment, now, "aaabbb") + stamped(deployment, now + 1, "a" * 6)
        reports += stamped(deployment, now + 1, "a" * 6, wrong)
        assert upload(deployment, reports + stamped(deployment, now + 2, "aaaccc")) == []
        until(lambda: any(batch.stalled for batch in collector.status().batches), pause=0.1)
        held = poplar("collect", config)
        assert held.exit_code == 1 and "which spends its reports" in held.stderr
        assert "will have no result" in poplar("abort", config).stdout
        until(lambda: len(collector.history()) == 2, pause=0.1)

        first, newest = collector.history()
        assert (first.counts, newest.counts) == ({"a": 3, "b": 3}, {"a": 3, "c": 3})
        assert collector.collect() == collector.collect() == newest
        assert document("history", config) == {"batches": [first.to_dict(), newest.to_dict()]}
        assert document("history", config, "--last", 1) == {"batches": [newest.to_dict()]}
        table = poplar("history", config, "--html", tmp_path / "page.html").stdout
        assert "no result: aborted" in table
        assert "below the threshold" in Page(tmp_path / "page.html").text
        printed, status = poplar("collect", config), poplar("status", config).stdout
        assert newest.window["start"] in printed.stdout and "next window" in printed.stderr
        assert "next window closes" in status and "not yet collected" not in status

        edit(deployment.leader.paths[0], "format = 1", "format = 1\nretired = true")
        reload(deployment.leader)
        for command in ("status", "collect", "history"):
            said = poplar(command, config).output
            assert "retired" in said and "next window" not in said
