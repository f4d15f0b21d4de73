"""The release reads the task files that we write, as long as they use no new setting."""

import trustme

from tests.cli.running import poplar

TASKS = {
    "plain": "--threshold 1% --upload-token --ca ca.pem",
    "payload": "--threshold 50 --long-strings payload --max-bytes 500 --max-rejected 2.5%",
    "laplace": "--threshold 5% --encoding domain --epsilon 1 --delta 2^-40 --noise laplace",
    "histogram": "--candidates set",
}
LOAD = """
import sys
from poplar.service import task
for folder in sys.argv[1:]:
    secret = [task.load_aggregator(f"{folder}/{role}.toml") for role in ("leader", "helper")]
    secret.append(task.load_collector(f"{folder}/collector.toml"))
    print(*{task.load_task(f"{folder}/task.toml").name, *(each.task.name for each in secret)})
"""


def test_the_release_reads_our_task_files(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "set").write_text('oak\nq"\\\n日本語\n', "utf-8")
    urls = "--leader https://l.example --helper https://h.example --compatible"
    made = [poplar(*f"task create {name} {urls} {flags}".split()) for name, flags in TASKS.items()]
    loaded = release.run(*(tmp_path / name for name in TASKS), code=LOAD)
    assert loaded.stdout.split() == [run.stdout.split()[2] for run in made]
