"""The manual's recipe, with `task show --json` and a Poplar1 that is not the core's."""

import json

import pytest
from click.testing import CliRunner

from poplar.cli.task import task as task_command
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from tests.model.vdaf import Vdaf
from tests.server.harness import ROOT, Deployment
from tests.test_docs import blocks


def test_reports_made_by_the_recipe_alone_are_counted(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    recipe = {}
    for block in blocks((ROOT / "docs/other-clients.md").read_text(encoding="utf-8")):
        if block.language == "python":
            exec(block.code, recipe)
    query = new_query(threshold=Threshold.parse(2), max_bytes=3, stride=4)

    with Deployment(tmp_path, query, min_batch=3, base="/dap") as live:
        shown = CliRunner().invoke(task_command, ["show", str(live.files / "task.toml"), "--json"])
        task, tls = json.loads(shown.stdout), live.start().client_context

        def shard(*arguments):
            return Vdaf("POPLAR1", task["bits"]).shard(*arguments)[1:]

        indices = [recipe["text_index"](task, text) for text in ("e\u0301\1", "\u00e9\1", "b")]
        for index in (*indices, bytes.fromhex(task["too_long_index"])):
            report = recipe["make_report"](task, index, shard, tls)
            assert len(report) == task["report_size"]
            recipe["upload"](task, report, tls)
        recipe["upload"](task, report, tls)
        astray = recipe["make_report"](task | {"task_configuration": ""}, indices[0], shard, tls)
        with pytest.raises(RuntimeError, match="error 5"):
            recipe["upload"](task, astray, tls)

        result = live.collect()
    assert (result.counts, result.reports, result.too_long) == ({"\u00e9\1": 2}, 4, 1)
