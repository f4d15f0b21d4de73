"""An ordinary run: one task under dense faults, and then the way forward from there."""

from tests.simulation.deployment import YEAR, Deployment
from tests.simulation.tasks import SETTINGS, task_of
from tests.simulation.world import require, sleep

_SKEWS = (-YEAR, -7200, 7200, YEAR)


class Scenario(Deployment):
    def __init__(self, world, folder):
        name = world.random.choice(list(SETTINGS))
        super().__init__(world, folder, {name: task_of(name)})
        (self.team,) = self.teams
        self.task, self.ledger = self.team.task, self.team.ledger
        self.clients, self.collector = self.team.clients, self.team.collector
        self.network.hides_protocols = not self.task.windows and self.random.random() < 0.35
        world.reach(f"task {name}")
        world.reach(f"protocol {1 if self.network.hides_protocols else 2}")

    def main(self):
        rates = self.some_rates(0.4)
        # A first start has many syncs, and would draw too many of the faults.
        self.world.rates = rates if self.random.random() < 0.1 else {}
        self.start()
        self.world.rates = rates
        for _ in range(self.random.choice((1, 1, 2))):
            self._spoil_clocks()
            self._windows() if self.task.windows else self._round()
        self.stop_faults()
        if any(each.disk.crowded for each in self.machines):
            # A window cannot be cut short, so a full helper leaves only `abort`.
            self.team.settle() if self.task.windows else self._free_disks()
        self.recover(thorough=self.random.random() < 0.4)

    def _round(self):
        random, size = self.random, self._size()
        first = random.randint(1, size)
        self._upload(0, first)
        self._upload(random.random() / 20, size - first)
        start = random.choice((0.06, 0.06, 0.15, 5))
        # Reports that come while the batch closes or runs.
        self._upload(start + random.random() / 10, random.choice((0, 0, 1, size)))
        self._collect(start)

    def _windows(self):
        """Reports of a few windows come in any order, and some of them as their window closes."""
        random, windows, now = self.random, self.task.windows, self.world.time()
        closing = windows.closes(windows.first_open(now + 1)) - now
        start = closing + random.choice((0, 0, windows.every))
        for _ in range(random.randint(2, 4)):
            delay = random.choice((0, closing - 0.05, start - 0.05, start)) + random.random() / 20
            ahead = random.choice((0, 0, 1, 2)) * windows.every
            age = delay - (closing - windows.grace - 1) - ahead
            self._upload(delay, random.choice((1, 2, self._size(), self._size())), age)
        if self.world.chance("outage"):
            cut = random.choice((self.leader.switch_off, self.helper.switch_off, self.network.part))
            self.world.after(random.choice((0, closing + random.random() / 20)), cut, 40)
        self._collect(start)

    def _size(self):
        return self.team.setting.reports + self.random.randrange(-2, 3)

    def _upload(self, delay, count, age=0):
        def upload():
            earlier = list(self.ledger.reports.values())
            reports = self.clients.make(count, age)
            if reports and self.random.random() < 0.3:
                reports.append(self.random.choice(earlier + reports))
            self.clients.upload(reports, self.random.choice((0, 5, 40)))

        self.attempts.append(self.clients.attempt(delay, upload))

    def _collect(self, start):
        world, random, collector = self.world, self.random, self.collector
        self.attempts.append(collector.attempt(start, collector.collect, random.random() < 0.2))
        if world.chance("abort"):
            for _ in range(3 if self.task.windows else 1):  # It may have several batches to end.
                start += random.choice((0.01, 0.1, 0.1, 3)) * random.random()
                self.attempts.append(collector.attempt(start, collector.abort))
        look = random.choice(
            ((self.team.read, "status"), (self.auditor.get, self.leader, "/metrics"))
        )
        self.attempts.append(self.auditor.attempt(start + random.random() / 5, *look))

        deadline = world.now + start + random.choice((0.3, 45, 45))
        for attempt in self.attempts:
            attempt.join(max(deadline - world.now, 0))
        if self.task.windows:
            sleep(0.2)

    def _spoil_clocks(self):
        world, random = self.world, self.random
        for host in (*self.machines, self.clients, self.collector):
            if world.chance("wrong clock"):
                delay = random.choice((0, 0, 0.1, 30 * bool(self.task.windows)))
                world.after(delay, self._set_clock, host, random.choice(_SKEWS))
        if world.chance("wrong clock"):  # The leader and a client are wrong together, for a while.
            for host in (self.leader, self.clients):
                self._set_clock(host, YEAR)
                world.after(random.random() / 5, self._set_clock, host, 0)

    def _set_clock(self, host, skew):
        # Two clocks that are wrong by more than `keep` would have results erased unread.
        if self.task.keep and host is self.clients:
            skew = max(skew, -7200)
        elif self.task.keep and host in self.machines:
            other = self.helper if host is self.leader else self.leader
            if YEAR in (other.lead, other.lag):
                skew = max(-7200, min(skew, 7200))
        if self.world.rates or not skew:
            host.set_clock(skew)

    def _free_disks(self):
        """Collect in spite of crowded disks, if the helper has enough to go on."""
        team = self.team
        status = team.read("status")
        stored = b"".join(self.helper.disk.files().values())
        unread = map(self.ledger.reports.get, self.ledger.at_helper - self.ledger.used)
        held = sum(report.helper_key in stored for report in unread)  # An abort erases some unread.
        idle = all(batch["state"] != "running" for batch in status["batches"])
        # These make a batch even if every other report has been dropped.
        if idle and held >= max(status["needed"], self.task.query.cutoff(status["pending"]) or 0):
            self.world.reach("collection on a crowded disk")
            ends = (team.collect(team.read("status"))["batches"][-1]["state"] for _ in range(3))
            require(any(end != "refused" for end in ends), "no batch frees the crowded disk")
