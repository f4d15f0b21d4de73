"""The leader's side of closing a batch: choosing its reports, and agreeing on them.

The choice is durable before it is sent, and is sent until the helper has answered it. The helper
may so have closed a batch that the leader has given up. The next proposal then overlaps that batch,
and the leader asks for it again and takes it over, so no report is lost.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from poplar.crypto.core import Flags
from poplar.errors import DecodeError, PoplarError
from poplar.protocol.closing import Proposal
from poplar.protocol.roles import Leader
from poplar.protocol.terms import PROTOCOLS
from poplar.queries import sizes
from poplar.queries.query import Query
from poplar.server import exchange
from poplar.server.exchange import log
from poplar.server.forwarder import OTHER_FOLDER, Forwarder
from poplar.server.link import Link
from poplar.server.schedule import Schedule
from poplar.server.service import Service
from poplar.server.spans import tally
from poplar.server.waiting import Retries
from poplar.store.batches import BatchRecord, State
from poplar.store.ledger import Numbers
from poplar.task.dap import Problem

_REFUSALS = (
    exchange.INVALID_BATCH_SIZE,
    exchange.INVALID_MESSAGE,
    exchange.BATCH_MISMATCH,
    exchange.BATCH_OVERLAP,
)


class HeldError(PoplarError):
    """A batch waits until the collector accepts its dropped reports, or aborts it."""


class Choice(NamedTuple):
    """The first `reports` usable reports, all before `stop`, and the basis of their threshold."""

    stop: int
    reports: int
    basis: int


class _Reply(NamedTuple):
    encoded: bytes
    closed: bool
    held: Flags


class Closer:
    def __init__(
        self,
        service: Service[Leader],
        link: Link,
        forwarder: Forwarder,
        retries: Retries,
        schedule: Schedule,
    ) -> None:
        self._schedule = schedule
        self._service, self._store, self._task = service, service.store, service.task
        self._link, self._forwarder, self._retries = link, forwarder, retries
        # For so many dropped reports, how many others a batch needs.
        self.needed = lru_cache(8)(
            partial(sizes.smallest_batch, self._task.query, self._task.min_batch)
        )

    def choose(self, taken: Numbers, drops_accepted: bool, query: Query) -> Choice:
        """The largest batch of these reports that works. Raises Problem if there is none."""
        minimum, usable, total = self._task.min_batch, self._store.usable(taken), len(taken)
        # So many drops that the threshold is out of reach may, if accepted, bring it down to where
        # every report must agree. Without that, one drop would end a task whose threshold is 100%.
        basis = sizes.largest_basis(query, len(usable), total) if drops_accepted else total
        if not (cause := sizes.refusal(query, minimum, len(usable), basis)):
            return Choice(int(taken[-1]) + 1, len(usable), basis)
        size = sizes.largest_batch(query, minimum, len(usable))
        if size is None or (query.cutoff(basis) or 0) > len(usable):
            which = "are waiting" if len(usable) == total else exchange.OPENED_BY_BOTH
            raise exchange.too_few(len(usable), which, cause)
        stop = int(usable[size - 1]) + 1
        total = int(np.searchsorted(taken, stop))
        return Choice(stop, size, size if sizes.refusal(query, minimum, size, total) else total)

    def waits_for_forwarding(self, batch: BatchRecord) -> bool:
        """Only a collection frees a full helper's disk, so a batch is then what it has."""
        forwarded = self._store.forwarded
        if forwarded >= batch.stop:
            return False
        if batch.windows or not self._forwarder.helper_is_full:  # A window cannot be cut short.
            return True
        usable = len(self._store.usable(np.arange(batch.start, forwarded)))
        needed = self.needed(0 if batch.drops_accepted else forwarded - batch.start - usable)
        return needed is None or usable < needed

    async def close(self, batch: BatchRecord) -> None:
        """Leave the batch running, or refused with its reports unspent."""
        try:
            if batch.protocol is None or self._store.forwarded < batch.stop:
                batch = await self._fix_proposal(batch)
            try:
                await self._propose(batch, batch)
            except Problem as problem:
                if batch.windows or problem.type != exchange.BATCH_OVERLAP:
                    raise
                if not await self._take_over(batch):
                    await self._service.call(self._drop_oldest, batch)
        except Problem as problem:
            if batch.windows and problem.type != exchange.INVALID_BATCH_SIZE:
                # They would only be proposed again, so the batch waits for `abort`.
                raise PoplarError(f"the helper refuses these windows: {problem}") from None
            cause = str(problem)
            if problem.type == exchange.BATCH_MISMATCH and "closed already" in cause:
                cause = f"the helper says that {cause}; {OTHER_FOLDER}, and then collect again"
            refused = replace(self._store.batches[batch.id], state=State.REFUSED, error=cause)
            await self._service.call(self._service.end, refused)

    async def _fix_proposal(self, batch: BatchRecord) -> BatchRecord:
        update = partial(self._store.update, batch.id)
        while self.waits_for_forwarding(batch):
            await self._forwarder.advanced.wait(0.25)
        if (forwarded := self._store.forwarded) < batch.stop:
            cut = partial(update, stop=forwarded, reports=forwarded - batch.start, protocol=None)
            batch = await self._service.call(cut)
        if batch.windows:
            return await self._service.call(self._fix_windows, batch)
        protocol = await self._newest_protocol()
        choice = await self._service.call(
            self.choose, self._store.taken(batch), batch.drops_accepted, self._task.query
        )
        if protocol == 2:
            changes = {"stop": choice.stop, "basis": choice.basis}
        else:
            # Protocol 1 drops all that a batch leaves out, and takes its size as the basis.
            changes = {}
            if (left := batch.stop - choice.stop) and not batch.drops_accepted:
                raise HeldError(
                    f"a batch can take only {choice.reports:,} of these reports, and until the "
                    f"helper is upgraded it would drop the other {left:,}"
                )
        theirs = await self._schedule.helper_time() if self._task.keep else None
        fix = partial(
            update, protocol=protocol, reports=choice.reports, helper_began=theirs, **changes
        )
        return await self._service.call(fix)

    def _fix_windows(self, batch: BatchRecord) -> BatchRecord:
        """Whatever a batch leaves out of its windows counts as dropped."""
        assert batch.windows
        numbers, windows = self._store.in_windows(*batch.windows)
        counts = tally(windows[np.isin(numbers, self._store.dropped, invert=True)])
        if not counts or self._schedule.spans.choose(counts) != (min(counts), max(counts) + 1):
            raise exchange.too_few(counts.total(), exchange.OPENED_BY_BOTH, "they join the next")
        choice = self.choose(numbers, True, self._task.query_over(len(counts)))
        return self._store.update(batch.id, protocol=2, reports=choice.reports, basis=choice.basis)

    async def _newest_protocol(self) -> int:
        """Asked once, before the proposal is fixed, so that no lost answer leads to another."""

        def newest(theirs: bytes) -> int:
            if not (common := set(theirs) & set(PROTOCOLS)):
                raise DecodeError(f"{self._link.name} speaks none of this server's protocols")
            return max(common)

        try:
            return await self._link.send_until_answered(
                "GET", "protocols", b"", 255, self._retries, newest, [404]
            )
        except Problem:
            return 1

    async def _take_over(self, batch: BatchRecord) -> bool:
        """Look for the proposal, since given up, that the helper has closed."""
        for earlier in self._store.batches.values():
            sent = earlier.protocol and earlier.stop <= self._store.forwarded
            if sent and earlier.state == State.REFUSED and earlier.start == batch.start:
                try:
                    await self._propose(batch, earlier)
                except Problem:
                    continue
                return True
        return False

    def _drop_oldest(self, batch: BatchRecord) -> None:
        """The helper closed a batch that we never proposed, and so dropped our oldest reports.

        It does not say how many. So each call doubles the drops, until a proposal is taken.
        """
        if not batch.drops_accepted:
            raise HeldError(f"the helper has dropped or used the oldest reports; {OTHER_FOLDER}")
        usable = self._store.usable(self._store.taken(batch))
        # First, as a proposal that is fixed must never change.
        self._store.update(batch.id, protocol=None)
        self._store.mark_dropped(usable[: max(usable[0] - batch.start, 1)])

    async def _propose(self, batch: BatchRecord, source: BatchRecord) -> None:
        """Send `source`'s proposal, and start `batch` from the reply. A refusal raises Problem."""
        store, task = self._store, self._task
        numbers, proposal = await self._service.call(self._proposal, source)
        reply = await self._link.send_until_answered(
            "PUT",
            f"v{proposal.protocol}/batches/{source.id}",
            proposal.encode(),
            proposal.reply_size,
            self._retries,
            lambda data: _Reply(data, *proposal.decode_reply(data)),
            _REFUSALS,
        )
        if batch.windows and not reply.closed and reply.held.all():
            raise Problem(409, "it has all their reports, and finds that they make no batch")
        members = numbers[reply.held]
        query = await self._service.call(self._query, source, members)
        cause = sizes.refusal(query, task.min_batch, len(members), proposal.basis, spent=True)
        if cause or not reply.closed:
            if not reply.closed:
                await self._service.call(store.mark_dropped, numbers[~reply.held])
            cause = cause or "the helper finds that too few"
            raise exchange.too_few(len(members), exchange.OPENED_BY_BOTH, cause)
        terms = proposal.terms(task.id, source.id, reply.encoded)
        running = replace(
            batch,
            stop=source.stop,
            protocol=source.protocol,
            basis=terms.basis,
            closing=terms.closing,
            helper_id=source.id,
        )
        running = await self._service.call(store.start, running, members)
        log.info("batch %d closed: %d reports, %d dropped", batch.id, len(members), running.dropped)

    def _query(self, batch: BatchRecord, members: Numbers) -> Query:
        if not (batch.windows and len(members)):
            return self._task.query
        numbers, windows = self._store.in_windows(*batch.windows)
        return self._task.query_over(len(tally(windows[np.searchsorted(numbers, members)])))

    def _proposal(self, batch: BatchRecord) -> tuple[Numbers, Proposal]:
        assert batch.protocol
        store = self._store
        if batch.windows:
            # Too large a batch loses reports of its last window, so that it still needs them all.
            taken, windows = store.in_windows(*batch.windows)
            taken = taken[np.argsort(windows, kind="stable")]
        else:
            taken = store.taken(batch)
        numbers = np.sort(store.usable(taken)[: batch.reports])
        labels = store.labels_of(numbers)
        return numbers, Proposal(batch.protocol, batch.stop, batch.basis, labels, batch.windows)
