from functools import partial

import pytest

from poplar.local import timing
from poplar.task.files import load_task
from tests.cli.running import document, poplar

URLS = ("--leader", "https://l.example", "--helper", "https://h.example")
NOISE = ("--epsilon", 1.22, "--delta", "2^-40")
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def steady(monkeypatch):
    """Plans are compared here, so every kernel takes the same time. tests/local times real ones."""
    monkeypatch.setattr(timing, "speeds", lambda query: (timing.Speed(1e-7, 1e-9),) * 2)


def test_laplace_alone_gives_the_papers_example():
    run = poplar("plan", "--clients", 50_000_000, "--threshold", "1%", "--noise", "laplace")
    for figure in ("256 bits", "epsilon 1.22, delta 2^-40", "epsilon 0.001", "within 60,000"):
        assert figure in run.stdout
    assert "440,000 to 560,000" in run.stdout


def test_the_default_noise_needs_under_a_million_clients_for_the_papers_accuracy():
    flags = "--clients 1000000 --threshold 1% --epsilon 1.22 --delta 2^-40"
    noise = document("plan", *flags.split())["cost"]["noise"]
    assert noise["kind"] == "gaussian"
    assert noise["fewest_clients"] < noise["accurate_clients"] < 1_000_000
    assert (
        f"{noise['accurate_clients']:,} for an error under" in poplar("plan", *flags.split()).stdout
    )


def test_too_few_clients_are_told_how_many_would_do():
    run = poplar("plan", "--clients", 500, "--threshold", "1%", "--epsilon", 1, "--delta", 1e-9)
    assert run.exit_code == 0
    assert "would be refused" in run.stdout and "reports would do" in run.stdout


def test_the_plan_shows_every_cost_and_the_trade_of_strides():
    text = poplar("plan", "--clients", 1000, "--threshold", 50, "--bits", 60, "--stride", 3).stdout
    assert text.startswith("1,000 clients, 60 bits, threshold 50\n")
    labels = {line.split()[0] for line in text.splitlines() if line}
    assert {"report", "collecting", "memory", "disk", "time"} <= labels
    assert [line.split()[0] for line in text.splitlines()[-5:]] == ["--stride", "1", "2", "3", "4"]


def test_a_histogram_can_be_planned():
    run = poplar("plan", "--clients", 1000, "--candidates", "-", stdin="oak\nash\n")
    assert run.stdout.startswith("1,000 clients, 256 bits, subset histogram\n")
    assert "--stride" not in run.stdout


def test_clients_and_a_size_are_enough_to_learn_the_holders_in_each_scheme():
    plan = document("plan", "--clients", 100_000, "--max-bytes", 200)
    assert plan["cost"]["noise"]["epsilon"] == 1.22
    plain, hashed, coded = (scheme["cost"] for scheme in plan["schemes"])
    assert hashed["holders"] < plain["holders"] == plan["cost"]["holders"] < coded["holders"]
    assert hashed["report_size"] < coded["report_size"] < plain["report_size"]
    assert [scheme["recommended"] for scheme in plan["schemes"]] == [True, True, False]


@pytest.mark.parametrize(
    ("flags", "schemes"),
    [
        (["--max-bytes", 4000], ["coded", "hash"]),
        (["--encoding", "geo", "--prefixes", "--by", "ms=5,9", "--per-client", 2], [None]),
        slow(["--max-bytes", 2, "--weight", "minutes", "--max-weight", 60], [None]),
        slow(["--max-bytes", 100_000, "--long-strings", "hash"], ["hash"]),
        slow(["--max-bytes", 2], [None]),
        slow(["--max-bytes", 1000, "--threshold", "1%"], ["payload", "hash"]),
        slow(["--threshold", 20, *NOISE], [None, "hash"]),
    ],
    ids=str,
)
def test_the_recommended_flags_make_a_task_that_does_as_promised(tmp_path, flags, schemes):
    clients = ("--clients", 50_000)
    promised = {
        each["long_strings"]: each for each in document("plan", *clients, *flags)["schemes"]
    }
    lines = poplar("plan", *clients, *flags).stdout.splitlines()
    advice = [line.split() for line in lines if line.startswith("    --threshold")]
    for scheme, words in zip(schemes, advice, strict=True):
        folder = tmp_path / str(scheme)
        assert poplar("task", "create", folder, *URLS, *words).exit_code == 0
        made = document("plan", folder / "task.toml", *clients)
        assert (made["long_strings"], made["cost"]) == (scheme, promised[scheme]["cost"])
        assert not (made["cost"]["noise"] or {}).get("refusal")


def test_a_tasks_file_gives_the_plan_of_its_flags_with_a_month_and_a_year(tmp_path):
    flags = ("--threshold", "auto", *NOISE, "--every", "1d", "--per-client", 3, "--max-bytes", 9)
    poplar("task", "create", tmp_path / "t", *URLS, *flags)
    plan = document("plan", tmp_path / "t/collector.toml", "--clients", 5000)
    assert plan == document("plan", "--clients", 5000, *flags)
    assert (plan["clients"], plan["reports"]) == (5000, 15_000)
    single = document("plan", "--clients", 15_000, "--max-bytes", 9)
    assert plan["cost"]["holders"] == pytest.approx(3 * single["cost"]["holders"], rel=0.02)
    text = poplar("plan", tmp_path / "t/task.toml", "--clients", 5000).stdout
    assert "for a window    epsilon 1.22, delta 2^-40\n" in text
    assert "for a month     epsilon 7.3, delta 2^-40, over 30 windows" in text
    assert "for a year      epsilon 30.1, delta 2^-40, over 365 windows" in text
    changed = poplar("plan", tmp_path / "t/task.toml", "--clients", 5000, "--stride", 2)
    assert changed.exit_code == 2 and "leave out --stride" in changed.stderr


def test_a_histograms_public_file_needs_the_candidates(tmp_path):
    given, trees = ("--candidates", "-"), "oak\nash\n"
    poplar("task", "create", tmp_path / "t", *URLS, *given, stdin=trees)
    public = ("plan", tmp_path / "t/task.toml", "--clients", 100)
    assert "add --candidates" in poplar(*public).stderr
    whole = document("plan", tmp_path / "t/leader.toml", "--clients", 100)
    assert document(*public, *given, stdin=trees) == whole


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--noise laplace", "give a --threshold"),
        ("--threshold 5 --candidates x", "one of --threshold and --candidates"),
        ("--mean-bytes 32", "over the longest string's 31 bytes"),
        ("--every 0s", "from 1 second"),
        ("missing.toml", "cannot read"),
    ],
)
def test_bad_usage_is_refused_with_its_cause(flags, cause):
    run = poplar("plan", "--clients", 1000, *flags.split())
    assert run.exit_code == 2 and cause in run.stderr


@pytest.mark.parametrize(
    "flags",
    [
        "--by country:2 --by delay=0,100,250",
        "--weight minutes --max-weight 600",
        "--encoding url",
        "--encoding ip",
        "--encoding geo",
    ],
)
def test_a_plan_has_the_reports_and_the_threshold_of_the_task(tmp_path, flags):
    flags = ("--threshold", "auto", *NOISE, *flags.split())
    assert poplar("task", "create", tmp_path / "t", *URLS, *flags).exit_code == 0
    query = load_task(tmp_path / "t/task.toml").query
    threshold = query.cutoff(2000) * (query.max_weight or 1)
    text = poplar("plan", "--clients", 2000, *flags).stdout
    assert text.startswith(f"2,000 clients, {query.scheme.bits:,} bits, threshold {threshold:,}\n")
    assert "A string needs" in text and "Recommended" in text
