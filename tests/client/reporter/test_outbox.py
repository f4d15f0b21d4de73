"""The Reporter's rules. tests/js/check_reporter.py runs the same tests on JavaScript's."""

import pytest

from poplar import DroppedError, InputError, RefusedError, TooLongError, UnavailableError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank
from poplar.task import dap, hpke
from poplar.task.dap import ReportError
from poplar.task.windows import DAY, Windows
from tests.client.reporter.world import TODAY, query, record
from tests.client.scripted import Answer
from tests.server.harness import until


def refuse(w, error):
    """Has the leader keep each report, and claim that it did not."""
    w.after_storing = lambda _: Answer(
        body=dap.encode_errors(
            (report.metadata.id, error) for report in dap.decode_reports(w.uploads[-1].body)
        )
    )


def test_a_person_sends_k_reports_in_a_window_across_restarts(world):
    w = world(per_client=2)
    w.run("a")
    w.run("b", "c")
    w.run("c")
    assert w.told(DroppedError, "limit for one person is 2 in a window")
    w.wait(DAY / 2)
    w.run("d", "d", "d")
    assert w.count("a", "b", "c", "d") == [1, 1, 0, 2] and w.stamps() == {0: 2, 1: 2}


def test_without_keys_a_value_waits_and_keeps_its_window(world):
    w = world(windows=Windows(DAY, 5 * DAY))
    w.go_offline()
    for value in "abc":
        w.run(value, "x")
        w.wait(DAY)
    assert len(w.state().values) == 3 and w.told(UnavailableError, "the leader at")
    w.go_online()
    w.run()
    assert w.count("a", "b", "c", "x") == [1, 1, 1, 0] and w.stamps() == {0: 1, 1: 1, 2: 1}
    assert w.state().values == w.state().reports == []


def test_cached_keys_encrypt_a_value_while_offline_until_they_are_a_week_old(world):
    w = world(windows=Windows(DAY, 20 * DAY))
    w.run("a")
    w.go_offline()
    for days, waiting in ((6, (0, 1)), (2, (1, 1))):
        w.wait(days * DAY)
        w.run("a")
        assert (len(w.state().values), len(w.state().reports)) == waiting
    w.go_online()
    w.run()
    assert w.stamps() == {0: 1, 6: 1, 8: 1} and w.count("a") == [3]


def test_keys_are_fetched_at_most_once_a_minute_and_only_for_a_report(world):
    w = world(per_client=9)
    w.run()
    assert w.helper.requests == [] and not w.folder.exists()
    w.run("a")
    w.run("a")
    assert len(w.helper.requests) == 1
    w.wait(61)
    w.keys[:] = hpke.KeyPair.generate(), hpke.KeyPair.generate()
    w.stored.clear()
    w.run("b")
    assert w.count("b") == [1]


@pytest.mark.parametrize(("hours", "cause"), [(14, "window has closed"), (26, "not reached")])
def test_a_value_whose_window_has_closed_is_dropped(world, hours, cause):
    w = world()
    w.go_offline()
    w.run("a")
    w.wait(hours * 3600)
    w.go_online()
    w.run("b")
    assert w.count("a", "b") == [0, 1] and w.told(DroppedError, cause)


def test_a_lost_answer_is_followed_by_the_same_bytes(world):
    w = world()
    w.after_storing = lambda _: None
    w.run("a")
    w.after_storing = lambda answer: answer
    w.run()
    assert len(w.uploads) > 1 and len({upload.body for upload in w.uploads}) == 1
    assert w.count("a") == [1] and w.state().reports == []


@pytest.mark.parametrize(
    "claim", [ReportError.OUTDATED_CONFIG, ReportError.REPORT_TOO_EARLY, ReportError.REPORT_DROPPED]
)
@pytest.mark.parametrize("fill", [False, True])
def test_a_refused_report_is_spent_and_never_made_again(world, claim, fill):
    w = world()
    refuse(w, claim)
    w.run("a", fill=fill)
    w.run("a", fill=fill)
    assert len(w.stored) == 1 and w.told(RefusedError, claim.name.lower())
    assert (w.state().servers is None) == (claim is ReportError.OUTDATED_CONFIG)


@pytest.mark.parametrize("days", [-400, 3])
def test_a_wrong_clock_is_corrected_when_both_servers_agree(world, days):
    w = world()
    w.leader.skew = w.helper.skew = days * DAY
    w.run("a")
    assert w.stamps() == {days: 1}


def test_the_leader_alone_cannot_move_the_clock(world):
    w = world()
    w.leader.skew = 3 * DAY
    w.run("a")
    assert dap.decode_reports(w.uploads[0].body)[0].metadata.time == TODAY


@pytest.mark.parametrize("fill", [False, True])
def test_servers_that_lie_about_the_time_get_no_more_reports(world, fill):
    w = world(per_client=2)
    for day in range(5):
        w.leader.skew = w.helper.skew = day * DAY
        w.run("a", fill=fill)
        w.wait(100)
    assert len(w.stored) == 2


def test_a_clock_that_jumps_does_not_open_a_spent_window(world):
    w = world()
    for day in range(3):
        w.leader.skew = w.helper.skew = -day * DAY
        w.run("a")
        w.wait(DAY)
    assert w.stamps() == {0: 1}


def test_fill_sends_k_reports_in_each_window_whatever_was_recorded(world):
    w = world(per_client=3)
    w.run(fill=True)
    requests = len(w.leader.requests), len(w.helper.requests)
    w.wait(3600)
    w.run("a", fill=True)
    assert (len(w.leader.requests), len(w.helper.requests)) == requests
    w.wait(DAY)
    reporter = w.reporter(fill=True)
    record(reporter)
    record(reporter, *"bbbb")
    reporter.close()
    w.wait(3 * DAY)
    w.run(fill=True)
    assert w.stamps() == {0: 3, 1: 3, 4: 3} and w.count("a", "b", Blank.NOTHING) == [1, 3, 5]
    assert w.told(DroppedError, "limit")


def test_with_fill_neither_a_value_nor_a_flush_sets_off_a_report(world):
    w = world()
    reporter = w.reporter(fill=True)
    record(reporter)
    w.wait(DAY)
    record(reporter, "a")
    reporter.close()
    assert w.stamps() == {0: 1}


def test_a_reporter_that_keeps_running_fills_each_window(world):
    w = world(windows=Windows(1, 0))
    w.reporter(fill=True)
    for window in (1, 2, 3):
        until(lambda window=window: len(w.stored) == window)
        w.wait(1.6 if window == 1 else 1)
    assert set(w.stamps().values()) == {1}


def test_what_is_valid_of_a_value_is_reported(world):
    w = world(query=query(by=("c:2", "n=5")), per_client=9)
    reporter = w.reporter()
    reporter.record("too long", by={"c": "DE"})
    reporter.record("a", by={"c": "Germany", "n": 7, "other": 1})
    reporter.record("b", by=5)
    reporter.record("c", weight=1)
    record(reporter, None, "\ud800")
    assert w.count(Blank.TOO_LONG, w.task.query.vote("a", {"n": 7}), "b") == [1, 1, 1]
    kinds = [TooLongError, *[InputError] * 3, *[DroppedError] * 3]
    assert len(w.stored) == 3 and list(map(type, w.errors)) == kinds
    assert "Germany" not in str(w.errors)


def test_a_weight_decides_between_the_value_and_a_blank(world):
    w = world(query=query(max_weight=10), per_client=9)
    reporter = w.reporter()
    for weight in (10, 0, -1):
        reporter.record("a", weight=weight)
    record(reporter)
    assert w.count("a", Blank.NOTHING) == [1, 1] and len(w.stored) == 2


@pytest.mark.parametrize("lacks", [{"query": None}, {"windows": None}], ids=["blanks", "windows"])
def test_fill_is_off_in_a_task_that_cannot_have_it(world, lacks):
    w = world(**lacks)
    w.run(fill=True)
    assert w.stored == {} and w.told(InputError, "`fill` is off")
    w.run("a", fill=True)
    assert w.count("a") == [1]


def test_a_task_without_blanks_gets_nothing_for_a_long_string(world):
    w = world(query=None)
    w.run("too long", "a")
    assert len(w.stored) == 1 and w.count("a") == [1] and w.told(DroppedError, "limit is 3")


def test_a_task_with_noise_and_no_windows_gets_k_reports_in_all(world):
    noisy = new_query(threshold=Threshold.parse(999), max_bytes=3, privacy=Privacy(1, 1e-9))
    w = world(windows=None, query=noisy, per_client=2)
    for _ in range(3):
        w.run("a")
        w.wait(40 * DAY)
    assert len(w.stored) == 2 and w.told(DroppedError, "2 in all")


def test_without_windows_or_noise_only_the_queue_sets_a_limit(world):
    large = new_query(threshold=Threshold.parse(1), max_bytes=1 << 20, long_strings="payload")
    w = world(windows=None, query=large)
    w.run("a")
    w.go_offline()
    for _ in range(2):
        w.run(*"bbbb")
    assert (len(w.state().values), len(w.state().reports)) == (3, 1)
    w.wait(29 * DAY)
    w.go_online()
    w.run()
    assert len(w.stored) == 5 and w.told(DroppedError, "the queue is full")


def test_a_retired_task_is_left_alone_for_a_day(world):
    w = world(per_client=9)
    refuse(w, ReportError.TASK_EXPIRED)
    w.run("a")
    w.after_storing = lambda answer: answer
    w.run("b")
    w.run(fill=True)
    assert len(w.uploads) == 1 and w.told(DroppedError, "retired")
    w.wait(DAY)
    w.run("c")
    assert w.count("b", "c") == [0, 1]


def test_withdrawn_consent_erases_the_queue_for_all_and_keeps_the_count(world):
    w = world(per_client=2)
    w.after_storing = lambda _: Answer(503)
    w.run("a")
    w.wait(8 * DAY)
    w.run("a")
    w.go_offline()
    other = w.reporter()
    assert w.state().reports
    w.run("b", consent=False)
    assert w.state().values == w.state().reports == []
    other.record("b")
    other.close()
    w.go_online()
    w.after_storing = lambda answer: answer
    w.run("b", fill=True)
    w.run("c", "c", consent=True)
    assert w.count("a", "b", "c", Blank.NOTHING) == [2, 0, 1, 0]


def test_nothing_but_true_is_consent(world):
    w = world()
    w.run("a", consent="false")
    assert w.told(InputError, "reporting is off") and not w.state().consent
    reporter = w.reporter(consent=True)
    reporter.set_consent("false")
    reporter.record("a")
    reporter.close()
    assert w.stored == {} and not w.state().consent


def test_consent_that_is_withdrawn_and_given_again_still_erases(world):
    w = world(per_client=2)
    w.go_offline()
    reporter = w.reporter()
    reporter.record("a")
    reporter.set_consent(False)
    reporter.record("b")
    reporter.set_consent(True)
    reporter.record("c")
    reporter.close()
    w.go_online()
    w.run()
    assert w.count("a", "b", "c") == [0, 0, 1]
