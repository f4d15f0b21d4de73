"""An aggregator's computer: `poplar serve` under a supervisor, and all that can befall it."""

import signal
from functools import partial
from urllib.parse import urlsplit

from poplar.errors import PoplarError
from poplar.server.serve import serve
from poplar.server.settings import Settings
from tests.simulation.disk import Disk
from tests.simulation.world import Host, Process

FAULTS = ("kill", "power cut", "stop", "full disk", "crowded disk")
# SQLite writes many pages for each sync, and other writes are few.
_WEIGHTS = {"page": 0.1, "write": 4}
_MOST_FAULTS = 3  # of one machine, until `faults` is reset, so that there is progress to spoil


class Machine(Host):
    def __init__(self, world, configs, folder, **options):
        super().__init__(world, ("leader", "helper")[configs[0].agg_id])
        self.disk = Disk(folder / self.name)
        self.port = urlsplit(getattr(configs[0].task, self.name)).port
        self.process = None
        self._settings, self._options = Settings(configs), options
        self._starts = 0
        self.faults = 0
        self.has_answered = False
        self._off_until = 0

    def start(self):
        if self.world.now < self._off_until:
            self.world.after(self._off_until - self.world.now + 1e-6, self.start)
            return
        # The first start draws the same key in every run, so sealed reports can be used again.
        self._starts += 1
        self.process = Process(self, f"{self.name} {self._starts}")
        self.process.spawn(partial(self._serve, self.process))

    def hazard(self, moment):
        world = self.world
        self.has_answered |= moment == "message"
        if self.faults >= _MOST_FAULTS or not self.process.alive:
            return
        for fault in FAULTS:
            if world.chance(fault, _WEIGHTS.get(moment, 1)):
                self.faults += 1
                self._suffer(fault, moment)
                return

    def cut_power(self, survival):
        """Each unsynced change is kept with this chance."""
        if not self.process.alive:
            return set()
        seen = self.disk.image()
        left = self.disk.after_power_cut(lambda: self.world.random.random() < survival)
        self._end(left)
        return _losses(seen[1], left[1])

    def switch_off(self, seconds):
        self._off_until = self.world.outage(f"{self.name}: outage", seconds)
        self.cut_power(survival=0.5)

    def _suffer(self, fault, moment):
        world, random = self.world, self.world.random
        world.reach(f"{self.name}: {fault}", f"({moment})")
        if fault in ("kill", "power cut") and moment == "before a sync":
            world.reach(f"{fault} between a write and its sync")
        if fault == "kill":
            self._end(self.disk.image())
        elif fault == "power cut":
            for loss in sorted(self.cut_power(random.choice((0, 0, 0.5, 0.9)))):
                world.reach(f"power cut loses {loss}")
        elif fault == "stop":
            self.process.signals.get(signal.SIGTERM, lambda: None)()
        elif fault == "crowded disk":
            self.disk.crowded = True
        else:
            self.disk.room = random.choice((0, 100, 5000, 50_000))
            world.after(random.choice((0.01, 0.5, 10)), self._make_room)

    def _make_room(self):
        self.world.note(f"the {self.name}'s disk has room again")
        self.disk.room = None

    def _serve(self, process):
        try:
            serve(lambda: self._settings, self.disk.root / "data", **self._options)
        except PoplarError as error:
            # Only a full disk may keep a server from starting, and only the first time.
            if process.alive and (self.has_answered or not process.met_full_disk):
                raise
            self.world.note(f"the {self.name} exits: {type(error).__name__}")
        if process.alive:
            self._end(self.disk.image())

    def _end(self, image):
        """The process dies now. Whatever it does to the files as it unwinds is undone."""
        process = self.process
        process.alive = False

        def clear_away():
            for connection in process.sockets:
                connection.hang_up()
            process.reap()
            self.disk.restore(image)
            self.world.after(self.world.random.choice((0.001, 0.05, 0.5, 3)), self.start)

        self.world.after(0, clear_away)


def _losses(seen, left):
    if not isinstance(seen, dict):
        return set() if seen == left else {"writes"}
    losses = set() if seen.keys() == left.keys() else {"changes to a folder"}
    return losses.union(*(_losses(seen[n][1], left[n][1]) for n in seen.keys() & left.keys()))
