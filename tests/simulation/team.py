"""One task's users, and how they get it to collect again: by doing only what `status` says."""

import json

from tests.simulation import outcomes
from tests.simulation.ledger import UNFINISHED, Ledger
from tests.simulation.parties import Clients, Collector
from tests.simulation.tasks import SETTINGS, configs_of
from tests.simulation.world import Broken, require, sleep

PATIENCE = 300  # seconds in which a batch must end, or name its cure, once faults have stopped
ACCEPT = "collect --accept-dropped"


class Team:
    def __init__(self, auditor, leader, name, task):
        self.world, self.task, self.setting = auditor.world, task, SETTINGS[name]
        config = configs_of(task)[2]
        self.ledger = self.world.witness.ledgers[task.name] = Ledger(self.world, task)
        self.clients = Clients(self.ledger, self.setting.values)
        self.collector = Collector(self.ledger, config)
        self._auditor, self._leader, self._token = auditor, leader, config.token

    def read(self, path):
        path = f"/tasks/{self.task.name}/{path}"
        return json.loads(self._auditor.insist(self._leader, path, self._token))

    def read_results(self, status, again=()):
        """Have the ledger see every result that is new, and those of the batches `again`."""
        for batch in status["batches"]:
            number = batch["id"]
            if batch["state"] == "done" and (number in again or number not in self.ledger.results):
                self.read(f"collections/{number}")

    def settle(self):
        """Wait until no batch is unfinished or due. Returns the status."""
        deadline, cures, pause = self.world.now + PATIENCE, [], 1
        while True:
            status = self.read("status")
            if unfinished := [b["id"] for b in status["batches"] if b["state"] in UNFINISHED]:
                if cure := status["cure"]:
                    require((unfinished, cure) not in cures, f"`{cure}` was no cure: {status}")
                    cures.append((unfinished, cure))
                    self.collector.do(self.cure, status)
                    pause = 1
            elif not (self.task.windows and outcomes.is_due(self.ledger, self.world.time())):
                return status
            require(self.world.now < deadline, f"the task is wedged, after {cures}: {status}")
            sleep(pause)
            pause = min(2 * pause, 30)

    def cure(self, status):
        causes = [batch["error"] for batch in status["batches"] if batch["state"] in UNFINISHED]
        causes.append(status["helper_error"])
        require(any(causes), f"status says `{status['cure']}`, and not why")
        self.world.reach(f"cure: {status['cure']}", cause := next(filter(None, causes)))
        if status["cure"] == ACCEPT:
            return self.collector.start(True)
        require(status["cure"] == "abort", f"`{status['cure']}` is no command")
        # It spends reports, which nothing but a full disk excuses between honest servers.
        require(any(w in cause for w in ("full", "space")), f"only an abort cures this: {cause}")
        return self.collector.call("POST", f"collections/{status['batches'][-1]['id']}/abort")

    def collect_again(self, status):
        """Add good reports until a batch is done and no other is due. Then check the account."""
        ledger, earlier = self.ledger, list(self.ledger.ended)
        if doubtful := [report for key, report in ledger.reports.items() if key in ledger.doubtful]:
            self.world.reach("upload in doubt")
            self.clients.attempt(0, self.clients.upload, doubtful, 5).join()
            status = self.read("status")
        for _ in range(10):
            status = self._fill_window() if self.task.windows else self._fill_batch(status)
            last = status["batches"][-1]
            if last["state"] == "done" and (self.task.windows or not status["pending"]):
                self.read_results(status, earlier)
                ledger.check_final(status)
                return
        raise Broken(f"the task does not collect again: {last}")

    def upload(self, count, age=0):
        self.clients.do(self.clients.upload, self.clients.make(count, age), 5)

    def _fill_window(self):
        world, windows = self.world, self.task.windows
        # Two wrong clocks may have closed windows early. The task goes on once those have passed.
        first = max(outcomes.first_open(self.ledger), int(world.time() + 1) // windows.every)
        world.start += max(first * windows.every - world.time(), 0)
        self.upload(outcomes.enough(self.task))
        sleep(windows.closes(first) - world.time() + 2)
        return self.settle()

    def _fill_batch(self, status):
        if status["unforwarded"]:
            sleep(70)
            status = self.read("status")
            require(not status["unforwarded"], f"forwarding is stuck: {status['helper_error']}")
        if (lacking := status["needed"] - status["account"]["waiting"]) > 0:
            self.upload(lacking)
            if status["pending_dropped"]:  # The cure may show only now.
                status = self.read("status")
        return self.collect(status)

    def collect(self, status):
        """In a task without windows: close a batch, and wait for its end. Returns the status."""
        collector = self.collector
        for batch in status["batches"][-1:]:
            if batch["state"] not in UNFINISHED and not batch["acknowledged"]:
                collector.do(collector.acknowledge, batch["id"])
        if status["cure"] == ACCEPT:
            collector.do(self.cure, status)
        else:
            collector.do(collector.start)
        sleep(1)
        return self.settle()
