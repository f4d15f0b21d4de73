"""A task's history as one web page, with no script and nothing to fetch."""

from collections.abc import Sequence
from pathlib import Path

from poplar.cli.output import page, summary
from poplar.cli.output.history import chart, trends
from poplar.cli.output.history.timeline import Period
from poplar.queries import kinds

_RECENT = 30  # periods in the small chart beside each string
_FORMER = 500  # strings that are no longer found. Over the years there is no end to them.


def write_page(
    periods: Sequence[Period], found: Sequence[trends.Trend], notes: Sequence[str], path: Path
) -> None:
    """`periods` must have a result."""
    places = [n for n, period in enumerate(periods) if period.result]
    results = [period.result for period in periods if period.result]
    drawn, latest, last = periods[: places[-1] + 1], results[-1], len(results) - 1
    listed = sum(trend.last == last for trend in found)
    gone = sum(trend.change == "gone" for trend in found)
    rows = list(enumerate(found[: listed + max(gone, _FORMER)], 1))
    changes = {
        change: sorted(
            (row for row in rows if row[1].change == change),
            key=lambda row: (not row[1].sure, -row[1].growth),
        )
        for change in (("rising",) if latest.threshold is None else ("new", "rising", "gone"))
    }
    text = page.render(
        "history.html",
        title=kinds.title(latest.threshold, latest.long_strings),
        periods=periods,
        dated=[periods[n] for n in places],
        latest=latest,
        notes=notes,
        sentences=summary.sentences(latest),
        changes=changes,
        listed=rows[:listed],
        former=rows[listed:],
        left_out=len(found) - len(rows),
        whole=chart.Axis(drawn, last),
        recent=chart.Axis(drawn[-_RECENT:], last),
        height=chart.HEIGHT,
        baseline=min(trends.BASELINE, last),
        error=trends.error,
        share=trends.share,
    )
    page.write(text, path)
