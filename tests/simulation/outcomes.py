"""Checks how each batch ended against the reports that clients really sent."""

from collections import Counter, defaultdict
from datetime import datetime

from poplar.queries import sizes
from poplar.queries.votes import Blank
from poplar.task.windows import Span
from tests.simulation.tasks import Kind
from tests.simulation.world import START, require

_NOISE = 2  # from both aggregators


def span_of(task, batch):
    times = (datetime.fromisoformat(batch["window"][edge]) for edge in ("start", "end"))
    return Span(*(int(time.timestamp()) // task.windows.every for time in times))


def enough(task):
    """The reports with which one window makes a batch."""
    smallest = sizes.smallest_batch(task.query, task.min_batch)
    return max(smallest, sizes.sturdy_batch(task.min_batch, task.max_rejected))


def first_open(ledger):
    """The first window that is in no ended batch."""
    closed = (batch for batch in ledger.ended.values() if batch["state"] != "refused")
    last = max(closed, key=lambda batch: batch["id"], default=None)
    return span_of(ledger.task, last).until if last else 0


def is_due(ledger, now):
    """Whether a window has closed with enough reports, and is in no ended batch."""
    waiting = range(first_open(ledger), ledger.task.windows.first_open(now))
    reports = map(ledger.reports.get, ledger.acknowledged)
    good = Counter(r.stamp for r in reports if r.stamp in waiting and r.kind != Kind.OLD_HELPER_KEY)
    return max(good.values(), default=0) >= enough(ledger.task)


def check_end(ledger, batch):
    world, task, number, state = ledger.world, ledger.task, batch["id"], batch["state"]
    if task.windows:
        closes = task.windows.closes(span_of(task, batch).until - 1)
        require(closes <= world.agreed_time(), f"batch {number} closed a window early")
    if state == "done":
        world.reach("batch done")
    elif number in ledger.abandoned:
        world.reach(f"batch {state} for the collector")
    else:
        world.reach(f"batch {state} for its reports", batch["error"])
        if state == "aborted":
            members = ledger.members(number)
            invalid = sum(report.kind is not Kind.HONEST for report in members)
            blank = sum(r.kind is Kind.HONEST and isinstance(r.value, Blank) for r in members)
            require(
                not _bears(task, len(members), invalid, blank),
                f"batch {number} was aborted for no fault of its reports: {batch['error']}",
            )


def check_expiry(ledger, batch):
    """The leader has erased this batch's result, or its whole record."""
    task = ledger.task
    end = span_of(task, batch).until * task.windows.every if task.windows else START
    # Two clocks that were both behind may have dated the batch too early.
    due = task.keep and end + task.keep - ledger.world.agreed_lag() <= ledger.world.agreed_time()
    require(due, f"batch {batch['id']} is gone before its time")


def _bears(task, reports, rejected, blank):
    """Without noise, blanks do not count towards the minimum."""
    left = reports - rejected - (0 if task.query.privacy else blank)
    return rejected <= task.max_rejected * reports and left >= task.min_batch


def check_result(ledger, batch, result):
    world, task, members = ledger.world, ledger.task, ledger.members(batch["id"])
    reports, dropped = len(members), result["dropped"]
    failing = {Kind.INVALID}
    if result["levels"][-1]["level"] == task.scheme.bits - 1:
        failing.add(Kind.INVALID_LEAF)
    votes = Counter(report.value for report in members if report.kind not in failing)
    rejected = reports - votes.total()
    require(
        (result["task"], result["batch"], result["reports"], result["rejected"], dropped)
        == (task.name, batch["id"], reports, rejected, batch["dropped"])
        and result["closed"]
        and result["window"] == batch["window"],
        f"the result {result} is not of {reports} reports with {rejected} invalid",
    )
    # Blanks are counted first, with those that would fail only on the last level.
    blank = sum(r.kind is not Kind.INVALID and isinstance(r.value, Blank) for r in members)
    invalid = sum(report.kind is Kind.INVALID for report in members)
    require(
        _bears(task, reports, rejected, 0) and _bears(task, reports, invalid, blank),
        "a batch that had shrunk too far has a result",
    )
    error = _NOISE if task.query.privacy else 0
    require(abs((result["blank"] or 0) - blank) <= error, f"{result} is not of {blank} blanks")
    if task.query.privacy is None and not ledger.accepted_drops:
        limit = task.max_rejected * (reports + dropped)
        require(dropped <= limit, "a batch lost too many reports, and ran without consent")

    joined = len({report.stamp for report in members}) if task.windows else 1
    query = task.query_over(joined)
    _check_threshold(ledger, query, result)
    _check_counts(query, Counter({v: n for v, n in votes.items() if isinstance(v, str)}), result)

    reached = {
        "of the largest batch": sizes.refusal(query, task.min_batch, reports + 1),
        "under another number of the helper's": ledger.loaded["leader", batch["id"]]
        != ledger.loaded.get(("helper", batch["id"])),
        "of several windows": joined > 1,
        "that skipped padding": len(result["levels"]) < len(query.levels) and result["results"],
        "with strings": result["results"],
        "with rejected": rejected,
        "with dropped": dropped,
        "with blanks": blank,
    }
    for what in filter(reached.get, reached):
        world.reach(f"result {what}")


def _check_threshold(ledger, query, result):
    """Dropped reports never lower it, unless it would be out of reach."""
    task, reports, threshold = ledger.task, result["reports"], result["threshold"]
    least = most = reports if ledger.world.network.hides_protocols else reports + result["dropped"]
    if task.windows:  # What the batch drops from before its own windows does not count.
        span = range(*span_of(task, result))
        least = max(reports, sum(ledger.reports[key].stamp in span for key in ledger.acknowledged))
    least, most = query.cutoff(least), query.cutoff(most)
    if threshold is None:
        require(most is None, "the result has no threshold")
        return
    if ledger.accepted_drops or task.windows:
        least, most = min(least, reports), min(most, reports)
    require(least <= threshold <= most, f"the threshold is {threshold}, not {least} to {most}")


def _check_counts(query, votes, result):
    threshold = result["threshold"]
    found = {row["value"]: row["count"] for row in result["results"]}
    if query.privacy:
        # One person may be in each of a batch's windows.
        scale = query.guarantee(result["reports"])["scale"]
        require(result["privacy"]["scale"] >= scale, "the noise is too small for the batch")
        right = all(abs(count - votes[value]) <= _NOISE for value, count in found.items())
        right &= all(v in found for v, count in votes.items() if count >= threshold + _NOISE)
    elif threshold is None:
        right = Counter(found) == Counter({value: votes[value] for value in query.candidates})
    else:
        right = found == {value: count for value, count in votes.items() if count >= threshold}
    require(right, f"batch {result['batch']} found {found}, and its votes are {dict(votes)}")


def check_windows(ledger, closed, status):
    """Each report is in the batch of its window, or was dropped for a reason, or still waits."""
    task, certain, stored = ledger.task, defaultdict(list), Counter()
    for key in ledger.acknowledged:
        certain[ledger.reports[key].stamp].append(ledger.reports[key])
    stored.update(ledger.reports[key].stamp for key in ledger.acknowledged | ledger.doubtful)

    def take(until, claimed, what):
        """The acknowledged reports of the windows that are left before `until`."""
        windows = [window for window in stored if window < until]
        reports = [report for window in windows for report in certain[window]]
        most = sum(map(stored.pop, windows))
        require(len(reports) <= claimed <= most, f"{what} {claimed} of {len(reports)} reports")
        return reports

    first_open = 0
    for batch in closed:
        number, span = batch["id"], span_of(task, batch)
        require(span.first >= first_open, f"batch {number} has a window of an earlier one")
        first_open = span.until
        reports = take(span.until, batch["reports"] + batch["dropped"], f"batch {number} takes")
        if ledger.was_read(batch):
            _check_members(ledger, number, span, reports)
    waiting = status["account"]["waiting"] + status["pending_dropped"]
    take(float("inf"), waiting, "the open windows have")


def _check_members(ledger, number, span, reports):
    task, members = ledger.task, ledger.members(number)
    held = Counter(report.stamp for report in members)
    require(set(held) <= set(range(*span)), f"batch {number} has a report of another window")
    alone = enough(task)
    small = all(held[window] < alone for window in sorted(held)[:-1])
    require(small, f"batch {number} pools a window that would do alone")
    left = Counter(
        r.stamp for r in reports if r.kind is not Kind.OLD_HELPER_KEY and r not in members
    )
    full = sizes.refusal(task.query_over(len(held)), task.min_batch, len(members) + 1)
    for window, count in left.items():
        if window < span.first:
            ledger.world.reach("small window left out")
            excused = task.query.privacy and count < alone
        else:
            excused = full
        require(excused, f"batch {number} drops {count} good reports of a window")
