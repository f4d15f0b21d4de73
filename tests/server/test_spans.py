"""Which windows make a batch."""

from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server.spans import Spans
from poplar.task.task import Task


def test_old_windows_that_the_noise_lets_join_no_batch_hold_up_no_later_one():
    query = make_query(threshold=Threshold.parse(400), max_bytes=1, privacy=Privacy(1.0, 1e-9))
    spans = Spans(Task("https://a.example", "https://b.example", query, bytes(32), 1000))
    assert spans.needed(2) and not spans.needed(3)
    assert spans.choose({4: 5, 5: 600}) is None
    assert spans.choose({4: 5, 5: 600, 6: 600, 7: 600}) == spans.choose({5: 600, 6: 600}) == (5, 7)
