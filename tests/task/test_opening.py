import numpy as np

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
    opened = opening.open_upload(TASK, KEYS[0], b"".join(r.encode() for r in reports))
    columns = zip(*((key, r.public_share, r.sealed) for key, r in opened), strict=True)
    return [np.frombuffer(b"".join(c), np.uint8).reshape(len(reports), -1) for c in columns]


def test_a_void_is_refused_alone_and_keeps_its_id():
    body = opening.encode_forward(*stored([report(n) for n in range(3)]), np.array([0, 1, 0], bool))
    opened = opening.open_forward(TASK, KEYS[1], body)
    assert [key[0] for key, _ in opened] == [0, 1, 2]
    assert [type(outcome) for _, outcome in opened] == [Accepted, ReportError, Accepted]


def test_stamps_are_read_in_seconds_and_never_wrap_around():
    *_, sealed = stored([report(0, 0), report(1, 400_000)])
    assert opening.times_of(TASK, sealed).tolist() == [0, 400_000 * 3600]
    assert opening.times_of(TASK, sealed[:0]).tolist() == []
    assert opening.times_of(TASK, np.full_like(sealed, 255)).min() > 2**62
