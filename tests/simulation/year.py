"""A long run: three tasks on one pair of servers, through many windows with little care."""

import re

from poplar.task.windows import DAY
from tests.simulation.deployment import YEAR, Deployment
from tests.simulation.tasks import EVERY, task_of
from tests.simulation.world import require, sleep

_TASKS = ("windows", "windows, padding", "windows, gentle")
# All in windows, each of which stands for a day.
_WEEK = 7  # for which a key is published, and at most cached
_KEEP = 12
_OUTAGES = (0.3, 1.5, 4)
_WARM = 40  # by when a server holds as many batches and keys as it ever will
_SLACK = 6 * 4096  # Each task's database keeps the pages of its largest backlog so far.
_MOST_KEYS = 4  # the published one, and those of the two weeks and two days before


class Year(Deployment):
    def __init__(self, world, folder, windows):
        tasks = {name: task_of(name, keep=_KEEP * EVERY) for name in _TASKS}
        super().__init__(world, folder, tasks, key_lifetime=_WEEK * EVERY)
        self._windows = windows
        self._sizes = [], []
        self._keys = set(), set()

    def main(self):
        self.start()
        while self.world.now < self._windows * EVERY:
            self._spell()
        self.stop_faults()
        self.recover(thorough=True)
        for machine, sizes, keys in zip(self.machines, self._sizes, self._keys, strict=True):
            self._check_keys(machine, len(keys))
            self._check_sizes(machine, sizes[_WARM:])

    def _spell(self):
        """A few windows of one kind of trouble. Then it is mended, and somebody looks."""
        world, random = self.world, self.random
        length = random.choice(_OUTAGES) * EVERY
        world.rates = {fault: rate / 3 for fault, rate in self.some_rates(0.3).items()}
        trouble, machine = random.random(), random.choice(self.machines)
        if trouble < 0.3:
            world.after(random.random() * EVERY, machine.switch_off, length)
        elif trouble < 0.45:
            world.after(random.random() * EVERY, self.network.part, length)
        elif trouble < 0.55:
            machine.set_clock(random.choice((-YEAR, -2 * EVERY, 2 * EVERY, DAY)))
        for _ in range(int(length / EVERY) + 2):
            for team in self.teams:
                self._use(team)
            sleep(EVERY - world.time() % EVERY + 1e-3)
            for sizes, each in zip(self._sizes, self.machines, strict=True):
                sizes.append(each.disk.size())

        self.mend()
        for each in self.machines:
            each.disk.crowded, each.faults = False, 0
        self.fetch_keys()
        for team in self.teams:
            team.read_results(team.settle())
        self.auditor.get(self.leader, "/metrics")
        for seen, key in zip(self._keys, self.teams[0].clients.keys, strict=True):
            seen.add(key)

    def _use(self, team):
        """One window's reports: none, too few or enough, and perhaps some that were held up."""
        random, clients, usual = self.random, team.clients, team.setting.reports

        def upload(count, age):
            clients.upload(clients.make(count, age), 10)

        count = random.choice((0, 1, 2, usual, usual, usual, usual + 2))
        self.attempts.append(clients.attempt(random.random() * EVERY, upload, count, 0))
        if random.random() < 0.3:
            self.attempts.append(clients.attempt(random.random() * EVERY / 2, upload, 1, EVERY))
        if self.world.chance("abort", 0.3):
            delay = team.task.windows.grace + random.random() / 20
            self.attempts.append(team.collector.attempt(delay, team.collector.abort))

    def _check_keys(self, machine, published):
        name, weeks = machine.name, self._windows // _WEEK
        self.world.figures.append(f"the {name} published {published} keys")
        require(weeks / 2 <= published <= weeks + 2, f"the {name} had {published} keys in all")
        files = b"".join(machine.disk.files().values())
        held = len(set(re.findall(rb'"secret":"[^"]{44}"', files)))
        require(0 < held <= _MOST_KEYS, f"the {name}'s files hold {held} keys")

    def _check_sizes(self, machine, sizes):
        """Backlogs and SQLite's logs come and go. What is never freed raises the smallest size."""
        if (half := len(sizes) // 2) < _WARM:
            return
        first, second = sizes[:half], sizes[half:]
        text = (
            f"the {machine.name}'s folder had {min(first):,} to {max(first):,} bytes in the first "
            f"half of the windows after the {_WARM}th, and {min(second):,} to {max(second):,} in "
            "the second"
        )
        self.world.figures.append(text)
        require(min(second) <= min(first) + _SLACK, f"it keeps growing: {text}")
