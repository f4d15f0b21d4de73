"""A device with a Reporter's folder, and two scripted servers."""

from collections import Counter

from poplar import Reporter
from poplar.client.reporter import state
from poplar.client.reporter.folder import Folder
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.task.windows import DAY, Windows
from tests.client.scripted import Answer, Pair
from tests.server.harness import PATIENCE

TODAY = 20_000
NOON = TODAY * DAY + DAY / 2
DAILY = Windows(DAY, 3600)


def query(**settings):
    return new_query(threshold=Threshold.parse(1), max_bytes=3, **settings)


class World(Pair):
    def __init__(self, directory, clock, windows=DAILY, **settings):
        super().__init__(directory / "task", windows=windows, **{"query": query()} | settings)
        self.folder, self.errors = directory / "state", []
        self.own = self.folder / self.task.id.hex()
        self._clock, self._reporters = clock, []
        self._serving = self.leader.default, self.helper.default

    def __exit__(self, *exc):
        for reporter in self._reporters:
            reporter.close()
        super().__exit__(*exc)

    def reporter(self, **options):
        options = {"on_error": self.errors.append} | options
        self._reporters.append(self.make(**options))
        return self._reporters[-1]

    def make(self, **options):
        return Reporter(self.path, self.folder, **options)

    def run(self, *values, **options):
        """A program that records these values and ends."""
        reporter = self.reporter(**options)
        for value in values:
            reporter.record(value)
        reporter.close()

    def wait(self, seconds):
        self._clock[0] += seconds

    def go_offline(self):
        self.leader.default = self.helper.default = lambda _: Answer(503)

    def go_online(self):
        self.leader.default, self.helper.default = self._serving

    def state(self):
        revision, data = Folder(self.own).read()
        return state.decode(data) if revision else state.State()

    def stamps(self):
        """How many reports the leader has for each day, counted from today."""
        return Counter(report.metadata.time - TODAY for report, _ in self.stored.values())

    def told(self, kind, words):
        return any(isinstance(e, kind) and words in str(e) for e in self.errors)


def record(reporter, *values):
    for value in values:
        reporter.record(value)
    assert reporter.flush(PATIENCE)
