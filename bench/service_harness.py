"""The paper's workload through two real servers, with round-trip time added between them.

with TwoServers(paper_query(), round_trip=0.062) as servers:
    servers.preload(zipf_workload(100_000).elements())
    result, seconds, traffic = servers.collect()
"""

import hashlib
import math
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import psutil

from bench.delay import DelayProxy
from poplar.crypto.scheme import random_rows
from poplar.engine import resources
from poplar.queries.kinds import make_query
from poplar.queries.query import Query
from poplar.queries.result import Result
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Vote
from poplar.store.store import Store
from poplar.task.opening import Accepted, sealed_size
from tests.server.harness import Deployment

ROUND_TRIP = 0.062  # seconds between the paper's two servers

_PRELOAD = 2000  # reports in a commit
# Goes before a helper's command, in place of its first three words.
_OFFER_PROTOCOL_1 = (
    "import sys; del sys.argv[1:4]; from poplar.server import helper; helper.PROTOCOLS = (1,); "
    "from poplar.cli.main import main; main()"
)


def paper_query(bits: int = 256) -> Query:
    """The query for the strings of `poplar.local.workload.zipf_workload`."""
    return make_query(threshold=Threshold.parse("0.1%"), encoding="hex", raw_bits=bits)


def require_exact(result: Result, held: Counter[str], share: Fraction = Fraction(1, 1000)) -> None:
    """Stops unless the result is a plain count at this threshold, by default the paper's."""
    threshold = math.ceil(held.total() * share)
    if result.counts != {string: n for string, n in held.items() if n >= threshold}:
        raise SystemExit("the result differs from a plain count")


class Collected(NamedTuple):
    result: Result
    seconds: float  # from the collector's first request to its having the result
    traffic: int | None  # bytes between the servers meanwhile, both ways; None without the proxy


class TwoServers(Deployment):
    """With a `round_trip`, even of 0, the link to the helper goes through a counting proxy.

    `protocol` is the newest that the helper offers.
    """

    def __init__(
        self, query: Query, *, round_trip: float | None = None, threads: int = 1, protocol: int = 2
    ) -> None:
        folder = tempfile.TemporaryDirectory(prefix="poplar-", dir=resources.scratch_folder())
        super().__init__(folder.name, query, proxied=() if round_trip is None else ("helper",))
        servers, self.stack = self.stack, ExitStack()
        self.stack.enter_context(folder)
        self.stack.enter_context(servers)
        for server in self.servers:
            server.flags = ["--threads", threads]
        self._protocol = protocol
        if protocol == 1:
            self.helper.wrapper = [sys.executable, "-c", _OFFER_PROTOCOL_1]
        self.proxy = None
        if round_trip is not None:
            self.proxy = DelayProxy(self.helper.public_port, self.helper.port, round_trip)
            self.stack.callback(self.proxy.close)

    def preload(self, values: Iterable[Vote]) -> None:
        """Put real reports straight into both stores, and then start the servers.

        This skips HPKE and the upload, which take most of the time before a collection and none
        during it. The stores end up as after an upload. Say so beside a figure that rests on this.
        """
        task, values = self.task, iter(values)
        sealed = (bytes(sealed_size(task)), b"")  # the helper has its share, so this is never sent

        def make() -> list[list[Accepted]] | None:
            if not (some := list(islice(values, _PRELOAD))):
                return None
            nonces = random_rows(len(some), 16)
            indices, payloads = task.query.measure(some)
            public, *inputs = task.scheme.shard(task.ctx, indices, nonces, payloads)
            labels = [
                nonce.tobytes() + hashlib.sha256(share).digest()
                for nonce, share in zip(nonces, public, strict=True)
            ]
            return [
                [Accepted(*row, extra) for row in zip(labels, public, own, strict=True)]
                for own, extra in zip(inputs, sealed, strict=True)
            ]

        with ExitStack() as stack:
            stores = [
                stack.enter_context(closing(Store(server.store, task, agg_id)))
                for agg_id, server in enumerate(self.servers)
            ]
            pool = stack.enter_context(ThreadPoolExecutor(2))
            made = make()
            while made:
                count = stores[0].count + len(made[0])
                writes = pool.map(Store.append, stores, made, (0, count))
                made = make()
                list(writes)
                stores[0].mark_forwarded(count)
        self.start()

    def cpu_seconds(self) -> list[float]:
        """Each server's so far, in user and kernel mode."""
        return [sum(psutil.Process(s.process.pid).cpu_times()[:2]) for s in self.servers]

    def collect(self, progress=lambda batch: None) -> Collected:
        self.settle(3600)
        offered = self.helper.request("GET", "protocols", token=self.leader.config.helper_token)
        if offered.body[-1] != self._protocol:
            raise SystemExit(f"the helper's newest protocol is not {self._protocol}")
        before = self.proxy.bytes if self.proxy else 0
        began = time.perf_counter()
        result = super().collect(progress)
        seconds = time.perf_counter() - began
        return Collected(result, seconds, self.proxy.bytes - before if self.proxy else None)
