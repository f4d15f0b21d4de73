import sys

import numpy as np
import pytest

from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke, opening
from poplar.task.dap import Metadata, ReportError
from poplar.task.opening import Accepted
from poplar.task.task import Task

QUERY = make_query(threshold=Threshold.parse(5), max_bytes=1)
TASK = Task("https://leader.example", "https://helper.example", QUERY, bytes(32))
KEYS = [hpke.KeyPair(bytes([n]) * 32) for n in (1, 2)]


def report(number, time=1):
    nonce = np.full((1, 16), number, np.uint8)
    rows = TASK.scheme.shard(TASK.ctx, QUERY.measure(["a"])[0], nonce, None)
    public, *inputs = (row.tobytes() for row in rows)
    metadata = Metadata(nonce.tobytes(), time)
    aad = dap.encode_aad(TASK.id, TASK.configuration, metadata, public)
    sealed = (hpke.seal(KEYS[j].config, j, aad, dap.encode_plaintext(inputs[j])) for j in (0, 1))
    return dap.Report(metadata, public, *sealed)


def stored(reports):
    opened = opening.open_upload(TASK, [KEYS[0]], b"".join(r.encode() for r in reports))
    columns = zip(*((key, r.public_share, r.sealed) for key, r in opened), strict=True)
    return [np.frombuffer(b"".join(c), np.uint8).reshape(len(reports), -1) for c in columns]


def test_a_void_is_refused_alone_and_keeps_its_id():
    body = opening.encode_forward(*stored([report(n) for n in range(3)]), np.array([0, 1, 0], bool))
    opened = opening.open_forward(TASK, [KEYS[1]], body)
    assert [key[0] for key, _ in opened] == [0, 1, 2]
    assert [type(outcome) for _, outcome in opened] == [Accepted, ReportError, Accepted]


def test_stamps_are_read_in_seconds_and_never_wrap_around():
    *_, sealed = stored([report(0, 0), report(1, 400_000)])
    assert opening.times_of(TASK, sealed).tolist() == [0, 400_000 * 3600]
    assert opening.times_of(TASK, sealed[:0]).tolist() == []
    assert opening.times_of(TASK, np.full_like(sealed, 255)).min() > 2**62


def steps_to_open(body):
    """The lines of Python that opening a body runs, which no busy machine changes."""
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        opened = opening.open_upload(TASK, [KEYS[0]], body)
    finally:
        sys.settrace(previous)
    return count, {outcome if isinstance(outcome, ReportError) else None for _, outcome in opened}


def junk(kind):
    good, empties = report(0), bytes(8000)
    if kind == "public extensions":
        return good._replace(metadata=good.metadata._replace(extensions=empties))
    if kind == "private extensions":
        aad = dap.encode_aad(TASK.id, TASK.configuration, good.metadata, good.public_share)
        plaintext = len(empties).to_bytes(2) + empties + dap.encode_plaintext(b"a")[2:]
        return good._replace(leader=hpke.seal(KEYS[0].config, 0, aad, plaintext))
    nothing = dap.Ciphertext(KEYS[0].config.id, b"e", b"p")
    return dap.Report(good.metadata._replace(extensions=bytes(4)), b"", nothing, nothing)


@pytest.mark.parametrize("kind", ["public extensions", "private extensions", "tiny reports"])
def test_junk_takes_no_more_work_than_a_valid_body_of_its_size(kind):
    good, bad = report(0).encode(), junk(kind).encode()
    assert len(good) == TASK.report_size
    usual, outcomes = steps_to_open(good * 20)
    assert outcomes == {None}
    steps, outcomes = steps_to_open(bad * (20 * len(good) // len(bad)))
    assert outcomes == {ReportError.INVALID_MESSAGE} and steps < 2 * usual
