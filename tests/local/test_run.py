import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import poplar
from poplar.engine import resources
from poplar.errors import ResourceError
from poplar.local import job as jobs
from poplar.local import run as local
from tests.queries.runs import heavy

GB = 10**9
STRINGS = [f"{n * n % 97}" for n in range(3000)]


@pytest.mark.parametrize("long_strings", [None, "payload", "coded"])
def test_no_strings_give_an_empty_result(long_strings):
    result = poplar.heavy_hitters([], threshold="1%", long_strings=long_strings)
    assert (result.counts, result.reports, result.evaluations) == ({}, 0, 0)


@pytest.mark.parametrize("reports", [1, 7, 8, 9])
def test_there_is_no_minimum_batch(reports):
    assert poplar.heavy_hitters(["a"] * reports, threshold=1.0).counts == {"a": reports}


@pytest.mark.parametrize("options", [{}, {"threads": 3}, {"memory": 0}, {"memory": 100_000}])
def test_threads_memory_and_chunks_do_not_change_the_result(options, monkeypatch):
    monkeypatch.setattr(local, "_CHUNK_BYTES", 200_000)
    result = poplar.heavy_hitters(iter(STRINGS), threshold=0.02, **options)
    assert (result.counts, result.threshold) == (heavy(STRINGS, 60), 60)
    assert result.seconds.keys() == {"shard", "aggregate"} and min(result.seconds.values()) > 0


def test_a_numpy_array_gives_plain_strings():
    ((value, count),) = poplar.heavy_hitters(np.array(["a", "a"]), threshold=2).counts.items()
    assert (type(value), type(count)) == (str, int)


def test_runs_on_two_threads_do_not_meet():
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda t: poplar.heavy_hitters(STRINGS, t).counts, [1, 62])
        assert list(results) == [heavy(STRINGS, 1), heavy(STRINGS, 62)]


def test_each_run_has_its_own_verify_key(monkeypatch):
    keys, leader = [], local.Leader
    monkeypatch.setattr(
        local, "Leader", lambda *args, **more: keys.append(args[1]) or leader(*args, **more)
    )
    for _ in range(2):
        poplar.heavy_hitters(["a"], threshold=1)
    assert len(set(keys)) == 2


@pytest.mark.parametrize(
    ("strings", "options", "cause"),
    [
        ("abc", {}, "list or stream of strings, not str"),
        (Path("file.txt"), {}, "list or stream"),
        (None, {}, "list or stream"),
        (Counter(a=5), {}, "one string for each client"),
        (["a", None], {}, "string 2: expected a string, not NoneType"),
        (["a", ["b"]], {}, "string 2: expected a string, not list"),
        (["a", "b", "long"], {"max_bytes": 3}, "string 3: the string takes 4 bytes"),
        (["a"], {"epsilon": 1}, "both epsilon and delta"),
        (["a"], {"noise": "laplace"}, "both epsilon and delta"),
        (["a"], {"epsilon": 1, "delta": 1e-9}, "noise of up to"),
        (["a"], {"threads": 0}, "threads must be"),
        (["a"], {"memory": "4GB"}, "number of bytes"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(strings, options, cause):
    with pytest.raises(poplar.InputError, match=cause):
        poplar.heavy_hitters(strings, threshold=1, **options)


def test_a_bad_setting_is_refused_before_a_stream_is_used_up():
    strings = iter(["a", "b"])
    with pytest.raises(poplar.InputError, match="more than zero"):
        poplar.heavy_hitters(strings, threshold=0)
    assert list(strings) == ["a", "b"]


def test_progress_rises_to_one_in_each_stage(monkeypatch):
    monkeypatch.setattr(local, "_TICK_SECONDS", 0.002)
    calls = []
    job = local.prepare(STRINGS, threshold=1, max_bytes=7)
    local.run(job, progress=lambda stage, part: calls.append((stage == "aggregate", part)))
    assert calls == sorted(calls)
    assert (False, 1.0) in calls and calls[-1] == (True, 1.0)
    assert any(late and 0.1 < part < 0.9 for late, part in calls)


@pytest.mark.parametrize("stage", ["shard", "aggregate"])
def test_an_interrupted_run_leaves_no_threads_or_open_files(stage):
    def interrupt(now, part):
        if now == stage:
            raise KeyboardInterrupt

    before = set(threading.enumerate()), len(list(Path("/dev/fd").iterdir()))
    with pytest.raises(KeyboardInterrupt):
        local.run(local.prepare(STRINGS, threshold=1), progress=interrupt)
    assert set(threading.enumerate()) <= before[0]
    assert len(list(Path("/dev/fd").iterdir())) <= before[1]


LONG_RUN = """
import sys
from poplar.local import run as local
strings = [f"{n:031}" for n in range(30_000)]
def progress(stage, part):
    if stage == sys.argv[1] and part > 0:
        print(flush=True)
local.run(local.prepare(strings, candidates=strings), progress=progress)
"""


@pytest.mark.parametrize("stage", ["shard", "aggregate"])
def test_ctrl_c_stops_a_run_promptly_and_leaves_no_files(stage, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", LONG_RUN, stage],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            assert process.stdout.readline()
            start = time.monotonic()
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert time.monotonic() - start < 10  # with room for a busy machine: the run takes minutes
    assert b"KeyboardInterrupt" in errors
    assert not list(tmp_path.iterdir())


@pytest.fixture
def machine(monkeypatch):
    def having(memory, disk, tmpfs=False):
        monkeypatch.setattr(resources, "free_memory", lambda: memory)
        monkeypatch.setattr(resources, "free_disk", lambda folder: disk)
        monkeypatch.setattr(resources, "in_memory", lambda folder: tmpfs)

    return having


def papers_job():
    """400,000 clients whose widest level has 400 candidates, where the bound is 2,000."""
    tally = Counter({f"{n:031}": 2000 for n in range(200)})
    return jobs.Job(local.prepare([], threshold="0.1%", max_bytes=31).query, tally)


class Started(Exception):
    pass


def start(job, **options):
    def stop(stage, part):
        raise Started

    local.run(job, progress=stop, **options)


def test_a_job_that_fits_starts(machine):
    machine(8 * GB, 20 * GB)
    with pytest.raises(Started):
        start(papers_job())


def test_a_job_too_large_for_memory_is_refused_with_a_remedy_that_works(machine):
    machine(2 * GB, 40 * GB)
    with pytest.raises(
        ResourceError, match=r"needs [\d.]+ GB of memory.* 2\.0 GB is free"
    ) as error:
        start(papers_job())
    megabytes = int(str(error.value).split("--memory ")[1].split("MB")[0])
    with pytest.raises(Started):
        start(papers_job(), memory=megabytes * 10**6)


def test_more_distinct_strings_than_memory_holds_are_refused_while_they_are_read(machine):
    machine(10**8, 40 * GB)
    with pytest.raises(ResourceError, match=r"the first 6\d strings take 6\d.\d MB"):
        local.prepare((str(n) + "x" * 10**6 for n in range(200)), threshold=2)


@pytest.mark.parametrize(
    ("disk", "tmpfs", "cause"),
    [(5 * GB, False, r"GB of disk.* 5\.0 GB is free"), (20 * GB, True, "is in memory")],
)
def test_a_job_too_large_for_its_folder_is_refused_with_a_remedy(machine, disk, tmpfs, cause):
    machine(8 * GB, disk, tmpfs)
    with pytest.raises(ResourceError, match=cause + ".*set TMPDIR"):
        start(papers_job())


@pytest.mark.parametrize(
    ("membership", "top", "limit", "usage", "prefix", "unlimited"),
    [
        ("0::/a/b", "", "memory.max", "memory.current", "", "max"),
        (
            "4:memory:/a/b",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
            2**62,
        ),
    ],
)
def test_a_parent_groups_limit_binds(tmp_path, membership, top, limit, usage, prefix, unlimited):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:pids:/\n{membership}\n")
    for group, most in (("a", 1000), ("a/b", unlimited)):
        folder = tmp_path / "sys/fs/cgroup" / top / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / usage).write_text("900\n")
        (folder / "memory.stat").write_text(f"{prefix}active_file 20\n{prefix}inactive_file 300\n")
    assert min(resources.cgroup_room(tmp_path)) == 420


def test_a_folder_in_memory_is_recognised():
    if " /dev/shm tmpfs " not in (
        Path("/proc/mounts").read_text() if sys.platform == "linux" else ""
    ):
        pytest.skip("this machine has no tmpfs at /dev/shm")
    assert resources.in_memory(Path("/dev/shm/below"))
    assert not resources.in_memory(Path("/proc"))
