"""examples/alerts.yml, under promtool."""

import json
import re
import shutil
import subprocess

import pytest

from tests.server.harness import ROOT

RULES = ROOT / "examples/alerts.yml"
ALERTS = re.findall(r"alert: (\w+)", RULES.read_text())
DAY = 86_400

# Two hours of a sound server with windows of an hour, at one sample a minute: `A+BxN` starts at A,
# and adds B so many times.
SERVER = {
    "up": "1x120",
    "process_start_time_seconds": f"{-DAY}x120",
    "poplar_refused_connections_total": "7x120",
    "poplar_disk_free_bytes": "1e11-1e7x120",
    "poplar_reload_failed": "0x120",
    "poplar_certificate_expiry_timestamp_seconds": f"{15 * DAY}x120",
}
TASK = {
    "poplar_task_up": "1x120",
    "poplar_retired": "0x120",
    "poplar_held_up": "0x120",
    "poplar_waiting": "0x90 1x30",
    "poplar_window_seconds": "3600x120",
    "poplar_grace_seconds": "600x120",
    "poplar_last_result_age_seconds": "0+60x59 0+60x60",
    "poplar_acknowledged_reports": "0+1000x120",
    "poplar_accounted_reports fate=spent": "500x120",
    "poplar_accounted_reports fate=dropped": "0+5x120",
    "poplar_reports_total outcome=accepted": "0+1000x120",
    "poplar_reports_total outcome=report_dropped": "0+30x120",
}
STALE = {"poplar_last_result_age_seconds": "3600+60x120"}
NEVER = {"poplar_last_result_age_seconds": None}
LATE = {"poplar_reports_total outcome=report_dropped": "0+100x120"}
# What differs from that, and the one alert that it must raise, if any.
CASES = [
    ({}, None),
    ({"up": "1x110 0x10"}, "PoplarDown"),
    ({"up": "1x118 0x2"}, None),
    ({"poplar_task_up": "0x120"}, "PoplarTaskDown"),
    ({"poplar_held_up": "1x120", "poplar_waiting": "1x120"}, "PoplarHeldUp"),
    ({"poplar_waiting": "1x120"}, "PoplarWaiting"),
    (STALE, "PoplarNoResult"),
    (STALE | {"poplar_window_seconds": None, "poplar_grace_seconds": None}, None),
    (NEVER, "PoplarNoResult"),
    (NEVER | {"process_start_time_seconds": "0x120"}, None),
    (NEVER | {"poplar_grace_seconds": f"{2 * DAY}x120"}, None),
    (STALE | LATE | {"poplar_retired": "1x120"}, None),
    ({"poplar_accounted_reports fate=spent": "0x100 500x20"}, "PoplarBatchAborted"),
    ({"poplar_accounted_reports fate=dropped": "0+20x120"}, "PoplarReportsDropped"),
    (LATE, "PoplarReportsRefused"),
    ({"poplar_refused_connections_total": "0+9x120"}, "PoplarOverloaded"),
    ({"poplar_disk_free_bytes": "9e8x120"}, "PoplarDiskFilling"),
    ({"poplar_disk_free_bytes": "1e11-5e8x120"}, "PoplarDiskFilling"),
    ({"poplar_reload_failed": "1x120"}, "PoplarReloadFailed"),
    ({"poplar_certificate_expiry_timestamp_seconds": f"{DAY}x120"}, "PoplarCertificateExpiring"),
]


def promtool(*words, stdin=None):
    run = subprocess.run(["promtool", *words], input=stdin, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def series(key):
    name, *labels = key.split()
    labels += ["job=poplar", "instance=a", *["task=t"] * (key in TASK)]
    return name + "{" + ",".join(label.replace("=", '="') + '"' for label in labels) + "}"


def unit_test(changes, alert):
    inputs = (SERVER | TASK | changes).items()
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "2h",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
    }
    return {
        "name": str(changes),
        "interval": "1m",
        "input_series": [{"series": series(k), "values": v} for k, v in inputs if v],
        "promql_expr_test": [firing],
    }


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus's promtool is absent")
def test_each_fault_raises_its_own_alert_and_no_other(tmp_path):
    promtool("check", "rules", "--lint-fatal", RULES)
    cases = [unit_test(*case) for case in CASES]
    tests = {"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": cases}
    (tmp_path / "tests.yml").write_text(json.dumps(tests))  # JSON is YAML too.
    promtool("test", "rules", tmp_path / "tests.yml")


def test_every_alert_has_a_case_and_a_remedy_in_the_manual():
    remedies = re.findall(r"(?m)^\| `(Poplar\w+)`", (ROOT / "docs/operations.md").read_text())
    assert remedies == ALERTS
    assert {alert for _, alert in CASES} == {*ALERTS, None}
