"""task create, serve, submit, status and collect, as a user runs them."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack
from fractions import Fraction

import pytest
from click.testing import CliRunner

from poplar import _extras
from poplar.cli.main import main
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task.files import load_aggregator, load_task
from tests.client.scripted import Pair
from tests.server.harness import POPLAR, Deployment, free_port

CREATE = "task create t --leader https://l.example --helper https://h.example"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line, status=0, stdin=None):
    result = CliRunner().invoke(main, line.split(), stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_create_carries_every_option_into_the_task(folder):
    options = (
        "--threshold 2% --min-batch 7 --max-rejected 2.5% --encoding domain --max-bytes 200 "
        "--long-strings coded --epsilon 1 --delta 2^-40 --noise laplace --stride 2 --upload-token"
    )
    printed = run(f"{CREATE} {options}").stdout
    task = load_task("t/task.toml")
    assert (task.min_batch, task.max_rejected) == (7, Fraction(1, 40))
    assert task.query == make_query(
        threshold=Threshold.parse("2%"),
        encoding="domain",
        max_bytes=200,
        long_strings="coded",
        privacy=Privacy(1, 2**-40, "laplace"),
        stride=2,
        blanks="count",
    )
    assert task.name in printed and all(path.name in printed for path in folder.glob("t/*"))
    assert (folder / "t/upload-token").read_text().strip() not in printed


def test_a_histogram_task_takes_its_size_from_no_candidate(folder):
    (folder / "set.txt").write_text("b\na\n")
    run(f"{CREATE} --candidates set.txt")
    task = load_aggregator("t/helper.toml").task
    assert (task.query.candidates, task.query.max_bytes) == (("a", "b"), 31)
    assert (task.min_batch, task.max_rejected) == (100, Fraction(1, 10))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (CREATE, "either --threshold or --candidates"),
        (f"{CREATE} --threshold 1 --candidates x", "either --threshold or --candidates"),
        (f"{CREATE} --threshold 1 --max-rejected 10", "not a percentage"),
        (f"{CREATE} --threshold 50 --epsilon 1 --delta 1e-9", "could alone reach the threshold"),
        (f"{CREATE.replace('https://h', 'http://h')} --threshold 1", "--allow-http"),
        ("serve leader.toml --data d --listen 8443", "not HOST:PORT"),
        (f"serve leader.toml --data d --tls-cert {os.devnull}", "go together"),
        ("serve leader.toml --data d", "leader.toml: cannot read"),
        ("status collector.toml", "collector.toml: cannot read"),
    ],
)
def test_bad_usage_gets_one_line_and_leaves_nothing(folder, line, cause):
    (message,) = run(line, 2).stderr.splitlines()
    assert cause in message and not list(folder.iterdir())


@pytest.mark.parametrize("line", ["serve x --data d", "submit x y"])
def test_a_missing_extra_is_named(monkeypatch, line):
    monkeypatch.setattr(_extras, "find_spec", lambda name: None)
    assert "poplar-heavy-hitters[net]" in run(line, 2).stderr


def test_the_commands_load_nothing_heavy_for_their_help():
    program = "import sys, poplar.cli.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "aiohttp", "ssl", "cryptography", "rich"} & set(modules)


def test_submit_checks_the_whole_file_before_it_sends(folder):
    with Pair(folder) as pair:
        assert "line 3001" in run("submit task.toml -", 2, "a\n" * 3000 + "too long\n").stderr
        assert pair.leader.requests == []


def test_an_interrupted_submit_stops_at_once_and_resumes_exactly(folder):
    (folder / "values").write_text("a\n" * 1500)
    arrived, release = threading.Event(), threading.Event()

    def hold(answer):
        arrived.set()
        release.wait(60)

    with Pair(folder, max_bytes=31) as pair:
        pair.after_storing = hold
        command = [*POPLAR, "submit", "task.toml", "values", "--processes", "2"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert arrived.wait(60)
                process.send_signal(signal.SIGTERM)
                # The pipe closes only when every worker has gone too.
                message = process.communicate(timeout=20)[1]
            finally:
                release.set()
                process.kill()
        assert process.returncode == 130 and "Traceback" not in message
        pair.after_storing = lambda answer: answer
        resume = re.search(r"--resume \S+", message)[0]
        assert "1,500 reports" in run(f"submit task.toml values --processes 1 {resume}").stdout
    assert len(pair.stored) == 1500


def test_a_server_that_is_away_fails_the_run():
    with ExitStack() as stack:
        url = f"http://127.0.0.1:{free_port(stack)}"
        run(f"task create . --leader {url}/l --helper {url}/h --threshold 1")
        assert "cannot reach the leader" in run("status collector.toml", 1).stderr
        assert "cannot reach the leader" in run("collect collector.toml --timeout 0", 1).stderr
        assert "--resume" not in run("submit task.toml - --timeout 0", 1, "a\n").stderr


def test_two_batches_go_from_files_to_results_across_a_restart(folder):
    (folder / "first.csv").write_text("id,site\n" + "1,a.org\n" * 4 + "2,b\n" * 3 + "3,c\n")
    query = make_query(threshold=Threshold.parse(3), max_bytes=5)
    with Deployment(folder, query, min_batch=5, upload_token=True, base="/dap") as deployment:
        deployment.start()
        submit = "submit task/task.toml --token-file task/upload-token"
        refusal = run("submit task/task.toml -", 1, "a\n").stderr
        assert "--token-file" in refusal and "--resume" not in refusal
        (folder / "wrong").write_text("not-this-tasks-token\n")
        refusal = run("submit task/task.toml - --token-file wrong", 1, "a\n").stderr
        assert "the token in wrong is wrong" in refusal and "not-this" not in refusal
        assert run(f"{submit} first.csv --column site").stdout == "Submitted 8 reports\n"
        assert "8 reports waiting; a batch needs 5" in run("status task/collector.toml").stdout
        first = json.loads(run("collect task/collector.toml --json").stdout)
        assert first["results"] == [{"value": "a.org", "count": 4}, {"value": "b", "count": 3}]

        run(f"{submit} -", stdin="z\n" * 4)
        assert "too few reports" in run("collect task/collector.toml", 1).stderr
        run(f"{submit} -", stdin="z\n")
        deployment.leader.kill()
        command = [*POPLAR, "collect", "task/collector.toml", "--csv"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as collector:
            try:
                assert "waiting: cannot reach the leader" in collector.stderr.readline()
                deployment.leader.start()
                assert collector.communicate(timeout=60)[0].split()[1:] == ["z,5"]
            finally:
                collector.kill()

        assert json.loads(run("collect task/collector.toml --batch 1 --json").stdout) == first
        run("collect task/collector.toml --batch 9", 1)
        status = json.loads(run("status task/collector.toml --json").stdout)
        assert [(b["state"], b["reports"]) for b in status["batches"]] == [("done", 8), ("done", 5)]
