"""The clients and the collector, over the product's own HTTP client, and an auditor."""

import json
from contextlib import suppress

from poplar.client.endpoint import Endpoint
from poplar.client.sender import Sender
from poplar.errors import PoplarError
from poplar.task import dap, hpke
from tests.simulation.network import Message
from tests.simulation.tasks import POOL, report_of
from tests.simulation.world import Broken, Host, Process, require, sleep

UNFINISHED = ("closing", "running")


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


class Clients(Party):
    def __init__(self, world, name, task):
        super().__init__(world, "client")
        self.keys = None
        self._name, self._task = name, task
        self._unused = sorted(range(POOL), key=lambda n: -n - 16 * world.random.random())

    def make(self, kind):
        stamp = int(self.time()) // self._task.time_precision
        report = report_of(self._name, self._unused.pop(), kind, stamp, self.keys)
        self.world.ledger.reports[report.id] = report
        return report

    def upload(self, reports, patience):
        Sender(self._task, None, patience, self.keys).upload(b"".join(r.data for r in reports))
        require(
            {report.id for report in reports} <= self.world.ledger.acknowledged,
            "a client took a report for stored that the leader had not acknowledged",
        )


class Collector(Party):
    def __init__(self, world, config):
        super().__init__(world, "collector")
        self._endpoint = Endpoint("leader", config.task.leader, None, config.token)
        self._base = f"tasks/{config.task.name}/"

    def call(self, method, path, patience=40):
        answer = self._endpoint.request(
            method, self._base + path, patience=patience, limit=1 << 20, thinking=30
        )
        return json.loads(answer) if answer else None

    def status(self):
        return self.call("GET", "status")

    def start(self, accept_dropped=False):
        return self.call("POST", "collections" + "?accept_dropped=1" * accept_dropped)

    def watch(self, number, seconds):
        batch = self.call("GET", f"collections/{number}?wait={seconds}")
        if batch["result"]:
            given = self.world.ledger.results.get(number)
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
        if batches := self.status()["batches"]:
            self.call("POST", f"collections/{batches[-1]['id']}/abort")


class Auditor(Party):
    """Reads the servers over links without faults. The ledger checks whatever it reads."""

    def __init__(self, world, config):
        super().__init__(world, "auditor")
        self._base = f"/tasks/{config.task.name}/"
        self._headers = "Host: server", f"Authorization: Bearer {config.token}"

    def get(self, machine, path):
        """The body, or None if the server is down."""
        target = path if path.startswith("/") else self._base + path
        request = Message(f"GET {target} HTTP/1.1", self._headers)
        answer = self.world.network.ask(machine.port, request)
        require(not answer or answer.status == 200, f"GET {path} gives {answer}")
        return answer and answer.body

    def insist(self, machine, path):
        for _ in range(1000):
            if (body := self.get(machine, path)) is not None:
                return body
            sleep(0.05)
        raise Broken(f"the {machine.name} does not come up")

    def key_of(self, machine):
        return hpke.choose(dap.decode_configs(self.insist(machine, "/hpke_config")))
