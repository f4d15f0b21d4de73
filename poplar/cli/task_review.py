"""What `poplar task create` refuses, warns of and says about a new task's settings."""

from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction

from poplar.cli.task_show import guarantees
from poplar.cli.text import plural, size
from poplar.errors import InputError
from poplar.queries import description
from poplar.queries.query import Query
from poplar.queries.result import LOW_THRESHOLD
from poplar.queries.sizes import largest_batch, refusal, smallest_batch
from poplar.server.spans import Spans
from poplar.task import dap, links
from poplar.task.task import MIN_BATCH, Task

_MOST_CLIENTS = 10**10  # more than any deployment has
_LARGE_EPSILON, _LARGE_DELTA = 10, 1e-5
_LARGE_REPORT = 1_000_000  # Common proxies take no larger body unless they are told to.
_SHORT_STRING = 31  # bytes, which is the default


def check(task: Task) -> int:
    """Refuse a task that could never give a result. Returns the size of its smallest batch.

    Loading a task refuses none of this, so that every file which was once written still opens.
    """
    for name, url in (("leader", task.leader), ("helper", task.helper)):
        path = links.address(url).path
        # Libraries and proxies rewrite these in different ways, and then miss the server's routes.
        if set("%[]") & set(path) or {".", ".."} & set(path.split("/")):
            raise InputError(f"the path of the {name}'s URL must have no %, [, ], /./ or /../")
    if links.address(task.leader) == links.address(task.helper):
        raise InputError("the leader and the helper must have different URLs")
    if task.report_size > dap.MAX_BODY:
        raise InputError(
            f"a report would have {size(task.report_size)}, and an upload may have "
            f"{size(dap.MAX_BODY)}: lower --max-bytes"
        )
    if task.windows and task.keep is not None and task.keep <= task.windows.grace:
        raise InputError("--keep must be longer than --grace, or each result is erased at once")
    query = task.query
    if (smallest := smallest_batch(query, task.min_batch)) is None:
        cause = refusal(query, task.min_batch, max(task.min_batch, query.cutoff(1) or 1))
        raise InputError(f"no batch could ever be collected: {cause}")
    query.mechanism(smallest)  # This refuses an epsilon that no noise can meet.
    return smallest


def facts(task: Task, smallest: int) -> Iterator[str]:
    """What follows from the settings, and is easy to miss."""
    query = task.query
    cutoff, largest = query.cutoff(smallest), largest_batch(query, task.min_batch, _MOST_CLIENTS)
    line = f"The smallest batch has {plural(smallest, 'report')}"
    line += "." if cutoff is None else f", and there the threshold is {_in_units(query, cutoff)}."
    if largest is not None and largest < _MOST_CLIENTS:
        line += f" The largest has {largest:,}; further reports wait for the next."
    yield line
    if task.windows and (needed := Spans(task).needed(1)):
        yield f"A window with under {plural(needed, 'report')} joins the next."
    if query.privacy is None:
        yield (
            f"Without noise the aggregators learn {description.leak(query)}. One that lies can "
            "learn a client's string; --epsilon and --delta bound that."
        )
    elif task.windows:
        spans = (f"{each.epsilon:,g} for a {name}" for name, each in guarantees(task).items())
        yield f"A person's epsilon is {', '.join(spans)}."


def warnings(task: Task, smallest: int) -> Iterator[str]:
    """Settings that work, and that hardly anyone means."""
    yield from _about_privacy(task, smallest)
    yield from _about_batches(task, smallest)
    yield from _about_strings(task)
    yield from _about_servers(task)


def _about_privacy(task: Task, smallest: int) -> Iterator[str]:
    query, cutoff = task.query, task.query.cutoff(smallest)
    if query.privacy is not None:
        epsilon, delta = query.privacy.epsilon, query.privacy.delta
        if epsilon > _LARGE_EPSILON:
            yield f"--epsilon {epsilon:g} guarantees next to nothing; about 1 is usual"
        if delta > _LARGE_DELTA:
            yield (
                f"--delta {delta:g} is the chance that the guarantee fails outright; it should be "
                "far below one over the number of clients, such as 1e-9"
            )
    elif cutoff is None:
        if smallest < LOW_THRESHOLD * task.per_client:
            yield (
                f"a batch of {plural(smallest, 'report')} hides next to nothing about each client: "
                f"use --min-batch {MIN_BATCH * task.per_client}"
            )
    elif (people := -(-cutoff // task.per_client)) < LOW_THRESHOLD:
        yield (
            f"in a batch of {plural(smallest, 'report')} the threshold is "
            f"{_in_units(query, cutoff)}, so a string held by {plural(people, 'client')} is "
            "revealed: create the task again with "
            f"{_higher_threshold(query, LOW_THRESHOLD * task.per_client)}"
        )


def _in_units(query: Query, votes: int) -> str:
    """As `--threshold` takes it, and a result shows it."""
    return f"a weight of {votes * query.max_weight:,}" if query.max_weight else f"{votes:,}"


def _higher_threshold(query: Query, least: int) -> str:
    """The flags, either of which lifts the lowest threshold to `least` reports."""
    sizes = range(_MOST_CLIENTS)
    needed = bisect_left(sizes, least, key=lambda n: query.cutoff(n) or 0)
    fixed = f"--threshold {least * (query.max_weight or 1)}"
    works = needed in sizes and not refusal(query, needed, needed)
    return f"--min-batch {needed} or {fixed}" if works else fixed


def _about_batches(task: Task, smallest: int) -> Iterator[str]:
    query = task.query
    try:
        query.check_batch(max(task.min_batch, query.cutoff(1) or 1))
    except InputError as error:
        yield f"a batch of the minimum size will not close: {error}"
    if (noise := query.guarantee(smallest)) and noise["error"] > smallest:
        yield (
            f"noise of up to {noise['error']:,} can drown every count in a batch of {smallest:,}: "
            "raise --min-batch or --epsilon"
        )
    if smallest > _MOST_CLIENTS // 10:
        yield f"nothing can be collected before {smallest:,} reports have come"
    if query.threshold and query.threshold.relative and query.threshold.amount >= Fraction(1, 2):
        yield (
            f"only a string that {query.threshold} of all clients hold will be found; "
            "one percent is written 1%, and one client 1"
        )
    if task.max_rejected == 0:
        yield "with --max-rejected 0%, anyone can abort a batch with one invalid report"
    elif query.privacy is None and task.max_rejected >= Fraction(1, 2):
        yield (
            f"with --max-rejected {float(task.max_rejected):.0%} and no noise, an aggregator that "
            "lies can reject most reports to single out the rest; the default is 10%"
        )


def _about_strings(task: Task) -> Iterator[str]:
    query = task.query
    if query.long_strings and query.max_bytes <= _SHORT_STRING:
        yield (
            f"--long-strings {query.long_strings} allows strings of only "
            f"{plural(query.max_bytes, 'byte')}: give the longest with --max-bytes"
        )
    if task.report_size > _LARGE_REPORT:
        yield (
            f"every report has {size(task.report_size)}, however short its string, which is more "
            "than many proxies allow: lower --max-bytes if you can"
        )


def _about_servers(task: Task) -> Iterator[str]:
    servers = links.address(task.leader), links.address(task.helper)
    hosts = [server.host for server in servers]
    local = [links.is_loopback(host) for host in hosts]
    if {"0.0.0.0", "::"} & set(hosts):
        yield "0.0.0.0 and :: are for `serve --listen`; a URL needs the name that clients reach"
    elif local[0] != local[1]:
        yield "one server's URL is on loopback, so only clients on that machine can report"
    elif hosts[0] == hosts[1] and not local[0]:
        yield "the leader and the helper share a host, and whoever runs it can read every string"
    owners = zip(("leader", "helper"), servers, (task.leader_ca, task.helper_ca), strict=True)
    shared = False
    for name, server, own in owners:
        shared |= server.secure and own is None
        if own is not None and not server.secure:
            yield f"--{name}-ca has no effect, since the {name}'s URL is plain HTTP"
    if task.ca is not None and not shared:
        yield "--ca has no effect, since each server is on plain HTTP or has a CA of its own"
