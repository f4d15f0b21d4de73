"""One run: a task under faults, and then the way forward from wherever they left it."""

import json

from tests.simulation import machine, network
from tests.simulation.ledger import Ledger
from tests.simulation.machine import Machine
from tests.simulation.network import Network
from tests.simulation.parties import UNFINISHED, Auditor, Clients, Collector
from tests.simulation.tasks import SETTINGS, Kind, configs_of, task_of
from tests.simulation.world import Broken, require, sleep

_YEAR = 365 * 86400
_SKEWS = (-_YEAR, -7200, 7200, _YEAR)
_ACCEPT = "collect --accept-dropped"
_PATIENCE = 300  # seconds in which a batch must end, or name its cure, once faults have stopped

# The chance of each fault at each opportunity. A run has only some kinds, as any that is always
# there would keep runs from the states that take several of another.
_RATES = {
    **dict.fromkeys(network.MISHAPS, 0.02),
    **dict.fromkeys(machine.FAULTS, 0.004),
    "power cut": 0.008,
    "crowded disk": 0.008,
    "stalled thread": 0.01,
    "wrong clock": 0.4,
    "abort": 0.6,
    Kind.INVALID: 0.12,
    Kind.INVALID_LEAF: 0.12,
    Kind.OLD_HELPER_KEY: 0.25,
    Kind.OLD_LEADER_KEY: 0.1,
}


class Scenario:
    def __init__(self, world, folder):
        self.world, self.random = world, world.random
        self.name = self.random.choice(list(SETTINGS))
        self.task = task_of(self.name)
        leader, helper, collector = configs_of(self.task)
        self.ledger = world.ledger = Ledger(world, self.task)
        self.network = world.network = Network(world, self.ledger)
        self.network.hides_protocols = self.random.random() < 0.3
        self.machines = Machine(world, [leader], folder), Machine(world, [helper], folder)
        self.leader, self.helper = self.machines
        self.clients = Clients(world, self.name, self.task)
        self.collector = Collector(world, collector)
        self.auditor = Auditor(world, collector)
        self._attempts = []

    def run(self):
        main = self.auditor.process.spawn(self._main)
        try:
            self.world.run(until=lambda: main.ended)
        finally:
            for each in self.machines:
                each.disk.close()

    def _main(self):
        world, random = self.world, self.random
        world.reach(f"task {self.name}")
        world.reach(f"protocol {1 if self.network.hides_protocols else 2}")
        rates = {
            fault: rate * random.choice((1, 1, 3))
            for fault, rate in _RATES.items()
            if random.random() < 0.4
        }
        # A first start has many syncs, and would draw too many of the faults.
        world.rates = rates if random.random() < 0.1 else {}
        for each in self.machines:
            each.start()
        self.clients.keys = tuple(map(self.auditor.key_of, self.machines))
        world.rates = rates
        for _ in range(random.choice((1, 1, 2))):
            self._round()
        self._stop_faults()
        self._recover()

    # While there are faults.

    def _round(self):
        world, random, collector = self.world, self.random, self.collector
        for host in (*self.machines, self.clients, collector):
            if world.chance("wrong clock"):
                world.after(
                    random.choice((0, 0, 0.1)), self._set_clock, host, random.choice(_SKEWS)
                )
        if world.chance("wrong clock"):  # The leader and a client are wrong together, for a while.
            for host in (self.leader, self.clients):
                self._set_clock(host, _YEAR)
                world.after(random.random() / 5, self._set_clock, host, 0)

        size = SETTINGS[self.name][3] + random.randrange(-2, 3)
        first = random.randint(1, size)
        attempts = [self.clients.attempt(0, self._upload, first)]
        attempts.append(self.clients.attempt(random.random() / 20, self._upload, size - first))
        start = random.choice((0.06, 0.06, 0.15, 5))
        attempts.append(collector.attempt(start, collector.collect, random.random() < 0.2))
        # Reports that come while the batch closes or runs.
        later = random.choice((0, 0, 1, size))
        attempts.append(self.clients.attempt(start + random.random() / 10, self._upload, later))
        if world.chance("abort"):
            delay = random.choice((0.01, 0.1, 0.1, 3)) * random.random()
            attempts.append(collector.attempt(start + delay, collector.abort))
        delay, path = start + random.random() / 5, random.choice(("status", "/metrics"))
        attempts.append(self.auditor.attempt(delay, self.auditor.get, self.leader, path))

        self._attempts += attempts
        deadline = world.now + start + random.choice((0.3, 45, 45))
        for attempt in attempts:
            attempt.join(max(deadline - world.now, 0))

    def _set_clock(self, host, skew):
        if self.world.rates or not skew:
            host.skew = skew
            if skew:
                self.world.reach(f"{host.name}: wrong clock", f"{skew:+} s")

    def _upload(self, count):
        def kind():
            return next((kind for kind in Kind if self.world.chance(kind)), Kind.HONEST)

        earlier = list(self.ledger.reports.values())
        reports = [self.clients.make(kind()) for _ in range(count)]
        if reports and self.random.random() < 0.3:
            reports.append(self.random.choice(earlier + reports))
        if reports:
            self.clients.upload(reports, self.random.choice((0, 5, 40)))

    # Afterwards.

    def _stop_faults(self):
        """A crowded disk stays so, as only a collection would free it."""
        self.world.rates = {}
        self.world.note("faults stop")
        for host in (*self.machines, self.clients, self.collector):
            host.skew = 0
        for each in self.machines:
            each.disk.room = None
        for attempt in self._attempts:
            require(attempt.join(_PATIENCE), "a request waits for ever")
        while self.network.held:
            sleep(5)
        sleep(15)  # for stalled threads, and servers that are stopping or starting

    def _recover(self):
        ledger = self.ledger
        self._free_disks()
        status = self._status()
        if status["batches"] and status["batches"][-1]["state"] in UNFINISHED:
            self._finish(status["batches"][-1])
        self._check_erased()

        for each in self.machines:
            each.cut_power(survival=0)
        sleep(5)
        doubtful = [report for key, report in ledger.reports.items() if key in ledger.doubtful]
        if doubtful:
            self.world.reach("upload in doubt")
            self.clients.attempt(0, self.clients.upload, doubtful, 5).join()
        earlier = list(ledger.ended)
        status = self._collect_all()
        for batch in status["batches"]:
            number = batch["id"]
            if batch["state"] == "done" and (number in earlier or number not in ledger.results):
                self.auditor.insist(self.leader, f"collections/{number}")
        self.auditor.insist(self.leader, "/metrics")
        ledger.check_final(status)
        self._check_erased(every_report=True)

    def _status(self):
        return json.loads(self.auditor.insist(self.leader, "status"))

    def _free_disks(self):
        """Collect in spite of crowded disks, if the helper has enough to go on."""
        if any(each.disk.crowded for each in self.machines):
            status = self._status()
            stored = b"".join(self.helper.disk.files().values())
            spent = self.ledger.used
            held = [
                report
                for key, report in self.ledger.reports.items()
                if key not in spent and report.helper_key in stored
            ]
            batches = status["batches"]
            idle = not batches or batches[-1]["state"] != "running"
            # These make a batch even if every other report has been dropped.
            enough = max(status["needed"], self.task.query.cutoff(status["pending"]) or 0)
            if idle and len(held) >= enough:
                self.world.reach("collection on a crowded disk")
                ends = (self._collect(self._status())["state"] for _ in range(3))
                require(any(end != "refused" for end in ends), "no batch frees the crowded disk")
            for each in self.machines:
                each.disk.crowded = False

    def _collect_all(self):
        """Add good reports and collect, until a batch is done and no report is left."""
        done = False
        for _ in range(10):
            status = self._status()
            if done and not status["account"]["waiting"]:
                return status
            if status["unforwarded"]:
                sleep(70)
                status = self._status()
                require(not status["unforwarded"], f"forwarding is stuck: {status['helper_error']}")
            lacking = status["needed"] - status["account"]["waiting"]
            if lacking > 0:
                reports = [self.clients.make(Kind.HONEST) for _ in range(lacking)]
                self._as(self.clients, self.clients.upload, reports, 5)
                if status["pending_dropped"]:  # The cure may show only now.
                    status = self._status()
            done = self._collect(status)["state"] == "done"
        raise Broken(f"the task does not collect again: {self._status()['batches'][-1]}")

    def _collect(self, status):
        for batch in status["batches"][-1:]:
            if batch["state"] not in UNFINISHED and not batch.get("acknowledged"):
                self._as(self.collector, self.collector.acknowledge, batch["id"])
        accept = status["cure"] == _ACCEPT
        if accept:
            self._note_cure(status)
        return self._finish(self._as(self.collector, self.collector.start, accept))

    def _finish(self, batch):
        """Wait for a batch's end, and do nothing for it but what `status` says."""
        world, collector, number = self.world, self.collector, batch["id"]
        deadline, cures = world.now + _PATIENCE, []
        while batch["state"] in UNFINISHED:
            require(world.now < deadline, f"the task is wedged, after the cures {cures}: {batch}")
            if batch["stalled"] and (cure := (status := self._status())["cure"]):
                self._note_cure(status)
                require(cure not in cures, f"`{cure}` was no cure: {batch['error']}")
                cures.append(cure)
                if cure == "abort":
                    self._as(collector, collector.abort)
                else:
                    require(cure == _ACCEPT, f"`{cure}` is no command")
                    self._as(collector, collector.start, True)
            elif batch["stalled"]:
                sleep(1)
            batch = json.loads(self.auditor.insist(self.leader, f"collections/{number}?wait=30"))
        return batch

    def _note_cure(self, status):
        causes = [status["helper_error"], *(batch["error"] for batch in status["batches"][-1:])]
        require(any(causes), f"status says `{status['cure']}`, and not why")
        self.world.reach(f"cure: {status['cure']}", next(filter(None, causes)))

    def _as(self, party, work, *arguments):
        """Do this as a party. It may not fail, as there are no more faults."""
        results = []
        party.process.spawn(lambda: results.append(work(*arguments))).join()
        return results[0] if results else None

    def _check_erased(self, every_report=False):
        sleep(70)  # The helper may have yet to hear of an abort, after the leader's longest pause.
        self.ledger.check_erased(self.machines, every_report)
