"""Mishaps after which the release can never collect a task again, brought about on its own servers.

Each function takes a deployment that has a relay, and checks that the release is stuck. A wrong
clock or a full disk lasts while the file `switch` exists.
"""

from dataclasses import replace

from tests.release.deployment import until

PLAIN = "--threshold 3 --max-bytes 3 --stride 4 --min-batch 10"
CLOCK_AHEAD = """
import os, time
true_time = time.time
time.time = lambda: true_time() + 365 * 86400 * os.path.exists({switch!r})
"""
# This leaves 16 MiB, which is less than a server keeps free for collecting.
DISK_FULL = """
import os
true_statvfs = os.statvfs
def statvfs(path):
    if os.path.exists({switch!r}):
        return os.statvfs_result((4096, 4096, 1 << 24, 4096, 4096, *true_statvfs(path)[5:]))
    return true_statvfs(path)
os.statvfs = statvfs
"""


def prone(version, mishap, switch):
    return replace(version, mishap=mishap.format(switch=str(switch)))


def refusal(deployment, release):
    return release.run("collect", deployment.collector, status=1).stderr


def clock_ahead(deployment, release):
    """The leader's clock was a year ahead for one upload, which the helper finds too early."""
    switch = deployment.folder / "clock ahead"
    wrong = prone(release, CLOCK_AHEAD, switch)
    deployment.serve(leader=wrong, helper=release)
    switch.touch()
    deployment.submit(wrong, {"ash": 1})
    switch.unlink()
    deployment.submit(release, {"oak": 12, "elm": 7})
    collecting = deployment.start_collecting(release)
    assert "ahead of the helper's clock" in collecting.stderr.readline()
    collecting.kill()


def closing_cut_short(deployment, release):
    """A proxy cut the last byte off a closing answer, so only the helper spent the reports."""
    deployment.serve(leader=release, helper=release)
    deployment.submit(release, {"elm": 10})
    relay = deployment.relay
    relay.change = lambda trip: trip.answer[:-1] if "/batches/" in trip.path else trip.answer
    assert "malformed" in refusal(deployment, release)
    relay.change = relay.unchanged
    deployment.submit(release, {"oak": 12})
    assert "a report of an earlier batch" in refusal(deployment, release)


def answer_lost_as_disk_filled(deployment, release, switch):
    """The helper holds more than the leader knows of, and has no room for the next forward."""
    deployment.serve(leader=release, helper=prone(release, DISK_FULL, switch))
    deployment.submit(release, {"oak": 12})
    until(lambda: not deployment.status(release)["unforwarded"])
    deployment.relay.change = lambda trip: (
        switch.touch() if "/shares/" in trip.path else trip.answer
    )
    deployment.submit(release, {"elm": 4})
    until(switch.exists)
    deployment.submit(release, {"ash": 10})
    deployment.kill("leader")
    deployment.relay.change = deployment.relay.unchanged
    deployment.serve(leader=release)
    assert "the helper has reports from after this batch" in refusal(deployment, release)


NOISY = "--threshold 50 --max-bytes 1 --noise laplace --epsilon 80 --delta 1e-6"


def too_many_reports(deployment, release):
    """With a fixed threshold, the paper's noise grows with the batch until it is refused."""
    deployment.serve(leader=release, helper=release)
    deployment.submit(release, {"a": 300})
    assert "could alone reach the threshold" in refusal(deployment, release)
