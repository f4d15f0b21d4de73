"""What `task create` says, warns of and refuses."""

import re
from fractions import Fraction

import pytest

from poplar.errors import InputError
from poplar.task.files import load_aggregator, load_task
from poplar.task.windows import Windows
from tests.cli.running import poplar

NOISE = "--epsilon 1 --delta 1e-9"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set").write_text("a\nb\n")
    return tmp_path


def create(flags, name="t", status=0):
    urls = "--leader https://l.example --helper https://h.example"
    given = dict(re.findall(r"(--[a-z-]+)((?: [^-]\S*)?)", f"{urls} {flags}"))  # The last counts.
    run = poplar("task", "create", name, *" ".join(map("".join, given.items())).split())
    assert run.exit_code == status, run.output
    return run


def test_create_says_that_a_window_must_bear_its_rejections():
    assert "under 22 reports joins" in create("--threshold 10 --min-batch 20 --every 1d").stdout


def test_create_says_how_many_reports_the_noise_needs():
    run = create(f"--threshold 1% {NOISE}")
    needed = re.search("at least ([0-9,]+) reports would do", run.stderr)[1]
    assert f"The smallest batch has {needed} reports" in run.stdout


@pytest.mark.parametrize(
    "flags",
    [
        "--threshold 10",
        "--threshold 0.1% --min-batch 10000",
        f"--threshold 1% --min-batch 1000000 {NOISE}",
        "--threshold 50 --long-strings payload --max-bytes 4096",
        "--threshold 50 --long-strings hash",
        "--candidates set",
    ],
)
def test_sound_settings_get_no_warning_and_are_told_what_leaks(flags):
    run = create(flags)
    assert run.stderr == "" and ("aggregators learn" in run.stdout) == (NOISE not in flags)


@pytest.mark.parametrize(("threshold", "lowest"), [("0.1%", 1), ("7%", 7), ("3", 3)])
def test_a_low_threshold_is_warned_of_and_each_remedy_works(threshold, lowest):
    run = create(f"--threshold {threshold}")
    assert f"has 100 reports, and there the threshold is {lowest}." in run.stdout
    remedies = re.findall(r"--[a-z-]+ [0-9]+", run.stderr)
    assert len(remedies) == 1 + ("%" in threshold)
    for number, remedy in enumerate(remedies):
        again = create(f"--threshold {threshold} {remedy}", f"t{number}")
        assert again.stderr == "" and "the threshold is 10." in again.stdout


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--long-strings payload", "only 31 bytes"),
        ("--long-strings payload --max-bytes 2000000", "every report has 2.0 MB"),
        ("--threshold 100000 --epsilon 1 --delta 0.5", "--delta 0.5"),
        ("--threshold 100000 --epsilon 80 --delta 1e-9", "--epsilon 80"),
        ("--threshold 1.0", "100% of all clients"),
        ("--min-batch 100000000000", "nothing can be collected before"),
        ("--max-rejected 0", "one invalid report"),
        ("--max-rejected 1", "--max-rejected 100% and no noise"),
        ("--helper https://l.example:8443", "share a host"),
        ("--helper http://localhost:8443", "on loopback"),
        ("--helper https://0.0.0.0:8443", "--listen"),
    ],
)
def test_what_nobody_means_is_warned_of(flags, warning):
    (line,) = create(f"--threshold 50 {flags}").stderr.splitlines()
    assert line.startswith("poplar: warning: ") and warning in line


def test_a_tiny_batch_of_a_histogram_is_warned_of():
    assert "--min-batch 100" in create("--candidates set --min-batch 1").stderr
    assert "can drown" in create("--candidates set --epsilon 0.01 --delta 1e-9", "u").stderr


def test_a_limit_on_the_size_of_a_batch_is_told():
    assert re.search("The largest has [0-9,]+;", create("--threshold 10 --stride 8").stdout)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--threshold 10 --stride 8 --min-batch 1000000000", "no batch could ever"),
        ("--threshold 0.0000000000001% " + NOISE, "no batch could ever"),
        ("--candidates set --epsilon 1e-30 --delta 1e-30", "too small"),
        ("--threshold 50 --helper https://L.example:443/", "different URLs"),
        ("--threshold 50 --helper https://h.example/a/../b", "the path of the helper's URL"),
        ("--threshold 50 --helper https://h.example/[a]", "the path of the helper's URL"),
        ("--threshold 50 --leader https://l.example/%7Ba%7D", "the path of the leader's URL"),
    ],
)
def test_a_task_that_could_never_work_is_refused(folder, flags, cause):
    assert cause in create(flags, status=2).stderr
    assert not (folder / "t").exists()


@pytest.mark.parametrize(
    ("flags", "share"), [("", Fraction(1, 10)), (NOISE, 1), (f"{NOISE} --max-rejected 50%", 0.5)]
)
def test_a_task_with_noise_has_no_limit_on_rejections_unless_one_is_given(flags, share):
    create(f"--threshold 1% {flags}")
    assert load_task("t/task.toml").max_rejected == share


@pytest.mark.parametrize(
    ("flags", "windows", "keep"),
    [
        ("--every 1d --keep 400d", Windows(86_400, 3600), 400 * 86_400),
        ("--every 5m", Windows(300, 300), None),
        ("--every 2h --grace 0s", Windows(7200, 0), None),
    ],
)
def test_times_are_read_with_their_units(flags, windows, keep):
    create(f"--threshold 50 {flags}")
    task = load_task("t/task.toml")
    assert (task.windows, task.keep, task.time_precision) == (windows, keep, windows.every)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--every 1", "not a time"),
        ("--every 0s", "from 1 second"),
        ("--grace 1h", "--grace needs --every"),
        ("--every 1d --keep 1h", "longer than --grace"),
        ("--per-client 0", "from 1 to"),
        *(
            (f"--compatible {flag}", f"lacks {flag.split()[0]}")
            for flag in ("--every 1d", "--keep 1d", "--per-client 2", "--helper-ca set")
        ),
    ],
)
def test_settings_of_time_that_cannot_work_are_refused(folder, flags, cause):
    assert cause in create(f"--threshold 50 {flags}", status=2).stderr
    assert not (folder / "t").exists()


def test_every_party_takes_the_noise_for_all_of_a_persons_reports(folder):
    flags = f"--threshold auto --every 1d --stride 4 {NOISE}"
    create(flags, "one")
    create(f"{flags} --per-client 5")
    one = load_task("one/task.toml").query
    assert "per_client" not in (folder / "one/task.toml").read_text()
    for five in load_task("t/task.toml"), load_aggregator("t/helper.toml").task:
        for windows, factor in (1, 5), (4, 10):
            query = five.query_over(windows)
            for ratio in (
                query.mechanism(1000).scale / one.mechanism(1000).scale,
                query.cutoff(1000) / one.cutoff(1000),
            ):
                assert float(ratio) == pytest.approx(factor, rel=0.02)
    text = (path := folder / "t/helper.toml").read_text()
    path.write_text(text.replace("per_client = 5\n", ""))
    with pytest.raises(InputError, match="do not match its ID"):
        load_aggregator(path)


def test_the_stride_is_chosen_for_all_of_a_persons_reports():
    flags = f"--threshold 9000 --long-strings coded --max-bytes 64 {NOISE}"
    create(flags, "one")
    create(f"{flags} --per-client 2")
    assert load_task("one/task.toml").query.stride != load_task("t/task.toml").query.stride


def test_a_threshold_that_a_few_people_reach_with_their_reports_is_warned_of():
    warning = create("--threshold 40 --per-client 20").stderr
    assert "held by 2 clients" in warning and "--threshold 200" in warning
    assert create("--threshold 200 --per-client 20", "u").stderr == ""
    assert "--min-batch 2000" in create("--candidates set --per-client 20", "v").stderr


def test_with_a_weight_the_threshold_is_told_in_weight():
    run = create("--threshold 4% --weight minutes --max-weight 2000")
    assert "threshold is a weight of 8,000." in run.stdout
    assert "threshold is a weight of 8,000, so a string held by 4 clients" in run.stderr
