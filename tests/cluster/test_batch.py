"""A batch on a real cluster, held against a LocalBatch of the same reports, byte for byte."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from poplar.cluster.actor import VERSION, LostError, Setup, Worker
from poplar.cluster.child import Child, ClusterError
from poplar.cluster.workers import ClusterWorkers
from poplar.crypto.aggparam import AggParam
from poplar.crypto.scheme import Kind, Scheme
from poplar.errors import DecodeError, PoplarError, ProtocolError
from poplar.store.records import RecordLog
from poplar.store.source import ReportSource
from tests.cluster.machines import join, kill, kill_machine, workers_of
from tests.crypto.batches import pair, shard
from tests.crypto.support import CTX, KEY
from tests.server.harness import until

SEED = bytes(range(32))
BYTES = [bytes([i]) for i in (0x00, 0x40, 0x41, 0xC3)]


def prefixes(level):
    mask = 0xFF << (7 - level) & 0xFF
    return AggParam(level, sorted({bytes([string[0] & mask]) for string in BYTES}))


class Trio:
    """The leader's batch twice, here and on the cluster, and the helper's."""

    def __init__(self, stack, folder, head, scheme, rows, workers, threads=1):
        self.local, self.peer = stack.enter_context(pair(scheme, rows))
        self.log = RecordLog(folder / "shares", sum(part.shape[1] for part in rows[:3]))
        self.log.append(0, [[part.data for part in row] for row in zip(*rows[:3], strict=True)])
        source = ReportSource(self.log.view, np.array([[0, len(rows[0])]]), rows[1].shape[1])
        task = SimpleNamespace(scheme=scheme, ctx=CTX)
        config = SimpleNamespace(task=task, agg_id=0, verify_key=KEY)
        cluster = ClusterWorkers(threads, None, head.address, workers)
        stack.callback(cluster.close)
        batch = cluster.batch(config, folder, source, threading.Event())
        self.remote = stack.enter_context(closing(batch))

    def same(self, method, *arguments):
        answer = getattr(self.remote, method)(*arguments)
        expected = getattr(self.local, method)(*arguments)
        assert type(answer) is type(expected) and list(answer) == list(expected)
        assert np.array_equal(self.remote.live, self.local.live)
        return answer

    def level(self, param, before_check=lambda: None, before_finish=lambda: None, seed=None):
        """With a seed, we speak as the leader of protocol 2 does, and take the peer's verdict."""
        first, peer_first = self.same("sketch", param, seed), self.peer.sketch(param, seed)
        before_check()
        second, peer_second = self.same("check", peer_first), self.peer.check(first)
        before_finish()
        failed = self.peer.judge(second)
        self.same("finish", failed if seed else self.same("judge", peer_second))
        self.peer.finish(failed)

    def judged_level(self, param, before_finish=lambda: None):
        """We speak as the helper of protocol 2 does."""
        first, peer_first = self.same("sketch", param, SEED), self.peer.sketch(param, SEED)
        failed = self.same("verify", peer_first, self.peer.check(first))
        before_finish()
        self.same("finish", failed)
        self.peer.finish(failed)


def spoil(rows, report, level):
    """Makes a report fail on one inner level, by changing the helper's share of its (A, B)."""
    rows[3][report, 16 + 32 + 16 * level + 8] ^= 1


def test_workers_and_machines_lost_at_any_point_leave_the_bytes_unchanged(
    head, stack, tmp_path, capfd
):
    machine, scheme = join(stack, head), Scheme(Kind.PAYLOAD, 8, 100)
    rows = shard(scheme, BYTES * 25)
    for report, level in ((1, 0), (50, 0), (3, 1), (40, 1), (99, 1), (0, 2), (70, 3)):
        spoil(rows, report, level)
    trio = Trio(stack, tmp_path, head, scheme, rows, workers=3)
    for batch in (trio.remote, trio.local, trio.peer):
        batch.exclude([2, 60])

    def lose_worker():
        kill(workers_of(machine)[0])

    trio.level(prefixes(0))
    assert (len(workers_of(head)), len(workers_of(machine))) == (2, 1)
    lose_worker()
    trio.judged_level(prefixes(1), lose_worker)  # Its failed reports are then subtracted.
    assert capfd.readouterr().err.count("rebuilding the lost Ray worker") == 2

    # No CPU is left for the third worker, so the other two take its reports.
    trio.level(prefixes(2), before_check=lambda: kill_machine(machine), seed=SEED)
    assert "among Ray workers: 2" in capfd.readouterr().err
    trio.level(prefixes(3))
    trio.level(prefixes(7), seed=SEED)
    assert np.flatnonzero(~trio.remote.live).tolist() == [0, 1, 2, 3, 40, 50, 60, 70, 99]
    kill(workers_of(head)[0])
    trio.same("open", [BYTES[3], BYTES[1], BYTES[2]])  # A search asks in no order.


def test_a_refused_call_leaves_every_worker_as_it_was(head, stack, tmp_path, monkeypatch):
    scheme = Scheme(Kind.POPLAR1, 8)
    trio = Trio(stack, tmp_path, head, scheme, shard(scheme, BYTES * 500), workers=None)
    remote = trio.remote

    def refused(error, method, *arguments):
        with pytest.raises(error):
            getattr(remote, method)(*arguments)

    def before_check():
        refused(DecodeError, "check", b"")
        refused(DecodeError, "check", bytes(24 * 2000 - 8) + b"\xff" * 8)  # the last worker's
        refused(DecodeError, "check", bytes(24 * 2000 + 8))
        refused(DecodeError, "verify", bytes(24 * 2000), b"\xff" * 8 * 2000)
        refused(ProtocolError, "judge", bytes(8 * 2000))
        refused(ProtocolError, "finish", np.empty(0, np.intp))
        refused(ProtocolError, "sketch", prefixes(2))

    def before_finish():
        refused(ProtocolError, "check", bytes(24 * 2000))
        refused(DecodeError, "judge", bytes(8 * 2000 - 8) + b"\xff" * 8)

    refused(ProtocolError, "check", b"")
    trio.level(prefixes(1), before_check, before_finish)
    assert len(workers_of(head)) == 2  # by default, one for each CPU
    refused(ProtocolError, "exclude", [0])
    refused(ProtocolError, "sketch", prefixes(1))
    refused(ProtocolError, "sketch", AggParam(2, [b"\x40", b"\x00"]))
    refused(ProtocolError, "open", BYTES)
    refused(ProtocolError, "finish", np.empty(0, np.intp))
    trio.level(prefixes(2))

    # With no failure, a level of protocol 2 takes two requests, in either role.
    requests, call = [], Child.call
    monkeypatch.setattr(Child, "call", lambda *a, **k: requests.append(a) or call(*a, **k))
    trio.level(prefixes(3), seed=SEED)
    trio.judged_level(prefixes(4))
    assert len(requests) == 4

    # A worker that hangs does not hold up a cancellation.
    worker = workers_of(head)[0]
    worker.suspend()
    threading.Timer(0.2, remote.cancel).start()
    began = time.monotonic()
    with pytest.raises(PoplarError, match="cancelled"):
        remote.sketch(prefixes(5))
    assert time.monotonic() - began < 10
    kill(worker)


def test_workers_ignore_the_current_folder_and_name_a_damaged_store(
    head, stack, tmp_path, monkeypatch
):
    (tmp_path / "poplar").mkdir()  # as in a checkout that has not been built
    (tmp_path / "poplar" / "__init__.py").write_text("raise ImportError")
    monkeypatch.chdir(tmp_path)
    scheme = Scheme(Kind.HISTOGRAM, 8)
    rows = shard(scheme, BYTES * 3)
    rows[3][:6, -32] ^= 1  # all of the first worker's reports
    trio = Trio(stack, tmp_path, head, scheme, rows, workers=5)
    trio.level(prefixes(7))
    assert trio.remote.live.tolist() == [False] * 6 + [True] * 6
    trio.remote.close()
    until(lambda: not workers_of(head))

    (tmp_path / "again").mkdir()
    trio = Trio(stack, tmp_path / "again", head, scheme, rows, workers=1)
    path = trio.log.view.path(0)
    path.write_bytes(path.read_bytes()[:-5] + bytes(5))  # A worker finds this.
    for _ in range(2):  # The batch has ended, and says why.
        with pytest.raises(PoplarError, match=r"store is damaged.*checksum at record 11"):
            trio.remote.sketch(prefixes(7))


def test_a_worker_too_large_for_every_machine_is_an_error(head, stack, tmp_path):
    scheme = Scheme(Kind.POPLAR1, 8)
    trio = Trio(stack, tmp_path, head, scheme, shard(scheme, BYTES), workers=None, threads=3)
    with pytest.raises(ClusterError, match=r"no machine .* --threads 3"):
        trio.remote.sketch(prefixes(0))


def test_the_private_cluster_refuses_a_process_without_its_token(
    head, stack, tmp_path, monkeypatch
):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0" * 64)
    scheme = Scheme(Kind.POPLAR1, 8)
    trio = Trio(stack, tmp_path, head, scheme, shard(scheme, BYTES), workers=None)
    with pytest.raises(ClusterError, match="wants its token"):
        trio.remote.sketch(prefixes(0))


def test_a_worker_notices_a_restart_and_a_repeated_or_missing_call(tmp_path):
    scheme = Scheme(Kind.POPLAR1, 8)
    setup, rows = Setup(scheme, 0, KEY, CTX, 1, None, tmp_path), shard(scheme, BYTES)[:3]
    assert KEY.hex() not in repr(setup) and repr(KEY) not in repr(setup)
    worker, add = Worker(), [("add", SimpleNamespace(check=lambda: rows))]
    with pytest.raises(LostError):
        worker.run(1, add)
    with pytest.raises(PoplarError, match=r"the server has 0\.0\.0"):
        worker.begin(2, "0.0.0", setup)
    worker.begin(3, VERSION, setup)
    worker.run(4, add)
    for number in (4, 6):
        with pytest.raises(LostError):
            worker.run(number, add)
    with pytest.raises(LostError):
        worker.begin(3, VERSION, setup)
    assert len(worker.run(5, [("exclude", [1]), ("sketch", prefixes(0))]).round) == 24 * 3
