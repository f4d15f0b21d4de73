import gzip
import json
import signal
import subprocess
from collections import Counter
from dataclasses import replace

import pytest

import poplar as library
from poplar.cli import settings
from poplar.cli.demo import check_against
from poplar.engine import resources
from poplar.local import run as local
from poplar.local.workload import zipf_workload
from poplar.queries import histogram
from poplar.queries.steps import Hit
from tests.cli.running import POPLAR, counts, document, on_terminal, poplar, read_until

TREES = "oak\n" * 5 + "ash\n" * 3 + "elm\n" * 3 + "yew\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("threshold", ["3", "25%", "0.25"])
def test_json_has_the_promised_fields_in_order_of_count_then_value(threshold):
    result = document("heavy-hitters", "-", "--threshold", threshold, stdin=TREES)
    assert result["results"] == [
        {"value": "oak", "count": 5},
        {"value": "ash", "count": 3},
        {"value": "elm", "count": 3},
    ]
    assert [result[key] for key in ("reports", "rejected", "threshold", "bits")] == [12, 0, 3, 32]
    assert result["backend"] in poplar("--version").stdout
    assert result["evaluations"] == 12 * sum(level["candidates"] for level in result["levels"])
    assert set(result["seconds"]) == {"shard", "aggregate"}


@pytest.mark.parametrize(
    "flags",
    [
        "--stride 3",
        "--threads 3",
        "--memory 0",
        "--memory 1.5kB --threads 2",
        "--max-bytes 9",
        "--encoding domain",
        "--long-strings payload",
    ],
)
def test_flags_that_change_the_work_leave_the_result_alone(flags):
    found = counts("heavy-hitters", "-", "--threshold", 3, *flags.split(), stdin=TREES)
    assert found == {"oak": 5, "ash": 3, "elm": 3}


@pytest.mark.parametrize(("text", "size"), [("4GB", 4 * 10**9), ("2gib", 2 << 30), ("512", 512)])
def test_threads_memory_and_stride_reach_the_runner(monkeypatch, text, size):
    seen, run = [], local.run

    def spy(job, **options):
        seen.append((job.query.stride, options["threads"], options["memory"]))
        return run(job, **options)

    monkeypatch.setattr(local, "run", spy)
    document("demo", "--clients", 9, "--bits", 8, "--stride", 2, "--threads", 3, "--memory", text)
    assert seen == [(2, 3, size)]


@pytest.mark.parametrize(
    ("encoding", "text", "expected"),
    [
        ("text", "caf\u00e9\ncafe\u0301\nCaf\u00e9\n", {"café": 2}),
        ("text", "a\na\0\na\na\0\n", {"a": 2, "a\0": 2}),
        ("hex", "00FF\n00ff\n00\n", {"00ff": 2}),
        ("domain", "Example.ORG\nexample.org\na.b\n", {"example.org": 2}),
    ],
)
def test_encodings_decide_which_strings_are_the_same(encoding, text, expected):
    flags = ("--threshold", 2, "--encoding", encoding)
    assert counts("heavy-hitters", "-", *flags, stdin=text) == expected


def test_long_strings_take_the_payload_scheme_and_say_so():
    long = "x" * 20_000
    run = poplar("heavy-hitters", "-", "--threshold", 2, "--json", stdin=f"{long}\nb\n{long}\n")
    assert json.loads(run.stdout)["results"] == [{"value": long, "count": 2}]
    assert "using the payload scheme" in run.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-bytes 4", "the string takes 7 bytes, and the limit is 4"),
        ("--encoding hex", "character 1 is not a hex digit"),
        ("--encoding domain", "character 4 cannot be in a domain"),
    ],
)
def test_a_bad_string_is_named_by_file_and_line_but_not_shown(tmp_path, flags, cause):
    (tmp_path / "t.csv").write_text("n,v\n1,ab\n\n2,sec/ret\n")
    run = poplar("heavy-hitters", "t.csv", "--column", "v", "--threshold", 1, *flags.split())
    assert (run.exit_code, run.stdout) == (2, "")
    assert run.stderr.startswith(f"poplar: error: t.csv, line 4: {cause}")
    assert "sec/ret" not in run.stderr


def test_a_job_too_big_for_the_machine_fails_at_the_start(monkeypatch):
    monkeypatch.setattr(resources, "free_disk", lambda folder: 1000)
    run = poplar("heavy-hitters", "-", "--threshold", 3, stdin=TREES)
    assert (run.exit_code, run.stderr.count("\n")) == (1, 1)
    assert "of disk" in run.stderr and "TMPDIR" in run.stderr


def test_a_histogram_counts_every_candidate_and_nothing_else(tmp_path):
    (tmp_path / "set").write_text("oak\nfir\nyew\noak\n")
    result = document("histogram", "-", "--candidates", "set", stdin=TREES + "x" * 100)
    assert [tuple(row.values()) for row in result["results"]] == [
        ("oak", 5),
        ("yew", 1),
        ("fir", 0),
    ]
    assert (result["reports"], result["rejected"], result["threshold"]) == (13, 0, None)


def test_a_candidate_over_the_longest_size_is_blamed_on_its_own_file(tmp_path):
    (tmp_path / "set").write_text("oak\n" + "x" * ((4 << 20) + 1))
    run = poplar("histogram", "-", "--candidates", "set", stdin=TREES)
    assert run.exit_code == 2
    assert "set, line 2: the string takes 4,194,305 bytes" in run.stderr


def test_the_page_of_a_one_machine_run_says_that_it_gave_no_privacy(tmp_path):
    assert counts("heavy-hitters", "-", "--threshold", 3, "--html", "page.html", stdin=TREES)
    assert "gave no privacy" in (tmp_path / "page.html").read_text("utf-8")


def test_candidates_go_through_the_same_reader(tmp_path):
    (tmp_path / "data.csv").write_text("n,tree\n1,érable\n2,oak\n", "utf-8")
    (tmp_path / "set.csv.gz").write_bytes(
        gzip.compress("Tree;alias\nérable;oak\n".encode("cp1252"))
    )
    command = ("histogram", "data.csv", "--column", "tree", "--candidates", "set.csv.gz")
    assert "set.csv.gz, line 2" in (error := poplar(*command).stderr)
    assert "--candidates-charset" in error
    assert counts(*command, "--candidates-charset", "cp1252") == {"érable": 1}
    assert counts(*command, "--candidates-column", "alias") == {"oak": 1}


@pytest.mark.parametrize(
    ("module", "limit", "value", "cause"),
    [
        (histogram, "MAX_SET", 2, "more than 2 candidates"),
        (settings, "MAX_CANDIDATE_TEXT", 8, "more than 8 characters of candidates"),
    ],
)
def test_too_many_candidates_are_refused_at_the_first_one_over(
    tmp_path, monkeypatch, module, limit, value, cause
):
    monkeypatch.setattr(module, limit, value)
    (tmp_path / "set").write_text(TREES)
    run = poplar("histogram", "-", "--candidates", "set", stdin=TREES)
    assert (run.exit_code, run.stderr) == (2, f"poplar: error: set, line 9: {cause}\n")


@pytest.mark.parametrize("bits", [1, 7, 13, 14, 65, 256])
def test_the_demo_is_exact_at_any_length(bits):
    run = poplar("demo", "--clients", 300, "--bits", bits, "--threshold", "2%", "--json")
    result = json.loads(run.stdout)
    expected = {value: n for value, n in zipf_workload(300, bits).items() if n >= 6}
    assert {row["value"]: row["count"] for row in result["results"]} == expected != {}
    assert result["bits"] == bits
    assert run.stderr == "poplar: checked: the result equals a plain count\n"


def test_the_demo_checks_a_noisy_run_against_its_bound():
    flags = "--clients 3000 --bits 16 --threshold 5% --epsilon 8 --delta 2^-20 --json"
    run = poplar("demo", *flags.split())
    privacy = json.loads(run.stdout)["privacy"]
    assert (privacy["epsilon"], privacy["delta"]) == (8, 2**-20)
    assert f"within ±{privacy['error']} of a plain count" in run.stderr


@pytest.mark.parametrize(
    "hits", [[], [Hit("a", 4)], [Hit("a", 3), Hit("b", 1)], [Hit("a", 3), Hit("c", 2)]]
)
def test_the_demos_check_fails_on_a_wrong_result(hits):
    held = Counter(a=3, b=1)
    result = library.heavy_hitters(held.elements(), 2)
    assert "equals" in check_against(held, result)
    with pytest.raises(library.PoplarError, match="differs from a plain count"):
        check_against(held, replace(result, hits=hits))


def test_the_workload_is_the_papers():
    held = zipf_workload(400_000)
    assert held.total() == 400_000
    assert 9_700 < len(held) <= 10_000
    assert {len(value) for value in held} == {64}
    ranked = sorted(held.values(), reverse=True)
    assert ranked[0] / ranked[9] == pytest.approx(10**1.03, rel=0.05)
    widths = []
    for length in range(32):
        parents = Counter()
        for value, count in held.items():
            parents[int(value[:8], 16) >> 32 - length] += count
        widths.append(2 * sum(count >= 400 for count in parents.values()))
    # By level 32 the strings have parted, and every later level is alike.
    assert sum(widths) + 224 * widths[-1] == pytest.approx(50_000, rel=0.05)


def test_a_real_pipe_gives_only_the_result():
    run = subprocess.run(
        [POPLAR, "heavy-hitters", "-", "--threshold", "4", "--csv"],
        input=gzip.compress(TREES.encode()),
        capture_output=True,
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, b"value,count\noak,5\n", b"")


@pytest.mark.parametrize(("stage", "clients"), [("Making reports", 30_000), ("Aggregating", 8_000)])
def test_a_terminal_shows_progress_and_ctrl_c_leaves_no_files(tmp_path, stage, clients):
    args = ("demo", "--clients", clients, "--threshold", 1, "--memory", "50MB", "--html", "a.html")
    with on_terminal(*args, TMPDIR=str(tmp_path)) as (process, terminal):
        read_until(terminal, stage)
        read_until(terminal, "left")
        process.send_signal(signal.SIGINT)
        # Far sooner than the run could end, and loose enough for a busy machine.
        assert process.wait(timeout=8) == 130
        assert "Traceback" not in read_until(terminal, "poplar: interrupted")
        assert process.stdout.read() == b""
    assert list(tmp_path.iterdir()) == []
