"""A task's clients and its collector, over the product's own HTTP client, and an auditor."""

import itertools
import json
from contextlib import suppress

from poplar.client.endpoint import Endpoint
from poplar.client.sender import Sender
from poplar.errors import PoplarError
from poplar.task import dap, hpke
from tests.simulation.ledger import UNFINISHED
from tests.simulation.network import Message
from tests.simulation.tasks import Kind, report_of
from tests.simulation.world import Broken, Host, Process, require, sleep

_SHUFFLED = 64  # of a task's reports, so that runs differ and still share most of them


class Party(Host):
    def __init__(self, world, name):
        super().__init__(world, name)
        self.process = Process(self, name)

    def attempt(self, delay, work, *arguments):
        """Do this on another thread. While there are faults, it may well fail."""

        def run():
            with suppress(PoplarError):
                work(*arguments)

        return self.process.spawn(run, delay)

    def do(self, work, *arguments):
        """Do this now. It may not fail, as there are no more faults."""
        results = []
        self.process.spawn(lambda: results.append(work(*arguments))).join()
        return results[0] if results else None


class Clients(Party):
    def __init__(self, ledger, values):
        super().__init__(ledger.world, "client")
        self.keys = None
        self._ledger, self._task, self._values = ledger, ledger.task, values
        first = sorted(range(_SHUFFLED), key=lambda n: n + 16 * self.world.random.random())
        self._numbers = itertools.chain(first, itertools.count(_SHUFFLED))

    def make(self, count, age=0):
        """Reports of any kind that the world's faults allow, made so many seconds ago."""
        stamp, reports = int(self.time() - age) // self._task.time_precision, []
        for number in itertools.islice(self._numbers, max(count, 0)):
            kind = next((kind for kind in Kind if self.world.chance(kind)), Kind.HONEST)
            reports.append(report_of(self._task, self._values, number, kind, stamp, self.keys))
        self._ledger.reports |= {report.id: report for report in reports}
        return reports

    def upload(self, reports, patience):
        if reports:
            sender = Sender(self._task, None, patience, self.keys)
            sender.upload(b"".join(report.data for report in reports))
        require(
            {report.id for report in reports} <= self._ledger.acknowledged,
            "a client took a report for stored that the leader had not acknowledged",
        )


class Collector(Party):
    def __init__(self, ledger, config):
        super().__init__(ledger.world, "collector")
        self._ledger = ledger
        self._endpoint = Endpoint("leader", config.task.leader, None, config.token)
        self._base = f"tasks/{config.task.name}/"

    def call(self, method, path, patience=40):
        answer = self._endpoint.request(
            method, self._base + path, patience=patience, limit=1 << 20, thinking=30
        )
        return json.loads(answer) if answer else None

    def start(self, accept_dropped=False):
        return self.call("POST", "collections" + "?accept_dropped=1" * accept_dropped)

    def watch(self, number, seconds):
        batch = self.call("GET", f"collections/{number}?wait={seconds}")
        if batch["result"]:
            given = self._ledger.results.get(number)
            require(batch["result"] == given, "the collector took a damaged result")
        return batch

    def collect(self, accept_dropped):
        batch = self.start(accept_dropped)
        for seconds in (0.2, 30, 30):
            if batch["state"] in UNFINISHED and not batch["stalled"]:
                batch = self.watch(batch["id"], seconds)
            if batch["state"] in UNFINISHED and self.world.chance("abort"):  # It loses patience.
                self.call("POST", f"collections/{batch['id']}/abort")
        if batch["state"] not in UNFINISHED:
            self.acknowledge(batch["id"])

    def acknowledge(self, number):
        self.call("POST", f"collections/{number}/ack")

    def abort(self):
        if batches := self.call("GET", "status")["batches"]:
            self.call("POST", f"collections/{batches[-1]['id']}/abort")


class Auditor(Party):
    """Reads the servers over links without faults. The ledgers check whatever it reads."""

    def __init__(self, world):
        super().__init__(world, "auditor")

    def get(self, machine, path, token=""):
        """The body, or None if the server is down."""
        request = Message(
            f"GET {path} HTTP/1.1", ("Host: server", f"Authorization: Bearer {token}")
        )
        answer = self.world.network.ask(machine.port, request)
        require(not answer or answer.status == 200, f"GET {path} gives {answer}")
        return answer and answer.body

    def insist(self, machine, path, token=""):
        for _ in range(3000):
            if (body := self.get(machine, path, token)) is not None:
                return body
            sleep(0.05)
        raise Broken(f"the {machine.name} does not come up")

    def key_of(self, machine):
        return hpke.choose(dap.decode_configs(self.insist(machine, "/hpke_config")))
