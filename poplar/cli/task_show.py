"""What `poplar task show` says of a task. Its functions are never given a secret."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

from poplar.cli.text import guarantee, period, plural, visible
from poplar.privacy.calibration import Guarantee
from poplar.queries import description
from poplar.queries.votes import Blank
from poplar.task import dap, links
from poplar.task.task import Task
from poplar.task.windows import PERIODS

_WIDTH = 88
# Without windows, the guarantee is also shown for so many batches.
_BATCHES = (30, 365)


def document(task: Task) -> dict[str, Any]:
    """All that a DAP client needs. It is the same from every party's file."""
    query, windows = task.query.public(), task.windows

    def index(blank: Blank) -> str | None:
        return query.measure([blank])[0].tobytes().hex() if query.blanks else None

    return {
        "id": task.name,
        "leader": task.leader,
        "helper": task.helper,
        "upload_url": links.join(task.leader, f"tasks/{task.name}/reports"),
        "dap_version": dap.VERSION.decode(),
        "task_info": task.info.hex(),
        "task_configuration": task.configuration.hex(),
        "batch_mode": "leader_selected",
        "time_precision": task.time_precision,
        "min_batch_size": task.min_batch,
        "vdaf_id": task.scheme.vdaf_id,
        "vdaf_configuration": query.vdaf_configuration.hex(),
        "ctx": task.ctx.hex(),
        "bits": task.scheme.bits,
        "report_size": task.report_size,
        "per_client": task.per_client,
        "every": windows and windows.every,
        "grace": windows and windows.grace,
        "keep": task.keep,
        "max_rejected": str(task.max_rejected),
        "query": query.to_dict(),
        "index": [part._asdict() for part in description.index(query)],
        "blank_index": index(Blank.NOTHING),
        "too_long_index": index(Blank.TOO_LONG),
        "guarantee": {name: each._asdict() for name, each in guarantees(task).items()} or None,
    }


def guarantees(task: Task) -> dict[str, Guarantee]:
    """For a window, a month and a year, or else for a batch. There is none without noise."""
    if (privacy := task.query.privacy) is None:
        return {}
    if task.windows is None:
        return {"batch": privacy.composed(1)}
    longer = {name: task.windows.within(seconds) for name, seconds in PERIODS.items()}
    return {name: privacy.composed(windows) for name, windows in ({"window": 1} | longer).items()}


def lines(task: Task, retired: bool) -> Iterator[str]:
    query = task.query.public()
    yield f"Task {task.name}"
    yield "Compare this ID with every other party's. It covers all that follows, but for the CAs."
    if retired:
        yield "This file retires the task: its server takes no more reports."
    yield from ("", "Servers")
    for agg_id, name in enumerate(("leader", "helper")):
        yield f"  The {name} is {task.url(agg_id)}"
        yield from (f"    {line}" for line in _trust(task, agg_id))
    for heading, sentences in {
        "A report holds": description.report(query),
        "The result has": description.result(query),
        "When": _timing(task),
        "What each side learns": _learning(task),
        "The guarantee": _guarantee(task),
    }.items():
        yield from ("", heading)
        for sentence in sentences:
            yield textwrap.fill(
                visible(sentence), _WIDTH, initial_indent="  - ", subsequent_indent="    "
            )


def _trust(task: Task, agg_id: int) -> Iterator[str]:
    if not links.address(task.url(agg_id)).secure:
        yield "Plain HTTP: nothing vouches for it"
    elif (ca := task.ca_for(agg_id)) is None:
        yield "Any CA that the system trusts can vouch for it"
    else:
        shared = ", as for the other server" if ca == task.ca_for(1 - agg_id) else ""
        yield f"Only a CA with this SHA-256 fingerprint can vouch for it{shared}:"
        yield from links.fingerprints(ca)


def _timing(task: Task) -> Iterator[str]:
    least = f"A batch has at least {plural(task.min_batch, 'report')}."
    if windows := task.windows:
        yield (
            f"A window lasts {period(windows.every)}. The leader collects it "
            f"{period(windows.grace)} after its end. {least} A smaller window joins the next."
        )
    else:
        yield f"The collector closes a batch whenever it likes. {least}"
    if task.max_rejected < 1:
        yield f"A batch is aborted if over {100 * float(task.max_rejected):g}% of it is invalid."
    kept = "for ever" if task.keep is None else f"for {period(task.keep)}"
    yield f"Shares are erased when their batch ends. The leader keeps each result {kept}."


def _learning(task: Task) -> Iterator[str]:
    yield "Each aggregator gets one share of a report, which alone says nothing of its contents."
    yield f"Both learn the result, and {description.leak(task.query)}."
    yield (
        "Both learn how many reports there are, which are invalid, and the time of each to within "
        f"{period(task.time_precision)}."
    )
    yield (
        "The leader sees the address and the time of each upload. The helper sees those of each "
        "request for its key."
    )
    yield "The collector learns the result, and how many prefixes were counted on each level."
    yield "If the two aggregators collude, they can read every report."


def _guarantee(task: Task) -> Iterator[str]:
    if (privacy := task.query.privacy) is None:
        yield "None: the counts have no noise. An aggregator that lies can learn a client's string."
        return
    unit = "window" if task.windows else "batch"
    odds = f"{math.exp(privacy.epsilon):,.1f}" if privacy.epsilon < 20 else f"e^{privacy.epsilon:g}"
    yield (
        f"Differential privacy, from {privacy.noise.capitalize()} noise, even if one aggregator "
        f"lies. Whether or not a person's {plural(task.per_client, 'report')} in a {unit} "
        f"count{'s' * (task.per_client == 1)}, no outcome becomes over {odds} times as likely, "
        "but for a chance of delta."
    )
    for name, each in guarantees(task).items():
        yield f"A {name}: {guarantee(*each)}"
    for batches in () if task.windows else _BATCHES:
        yield f"{batches} batches: {guarantee(*privacy.composed(batches))}"
    yield (
        f"Clients must keep to {plural(task.per_client, 'report')} a {unit}: the servers cannot "
        "check it. The noise does not hide that a report was sent, and other tasks add to the loss."
    )
