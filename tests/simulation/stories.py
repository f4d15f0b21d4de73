"""Scripted runs, for states that seeds seldom reach: `python -m tests.simulation.stories`."""

import sys
from collections import Counter
from unittest.mock import patch

from poplar.errors import ResourceError
from poplar.server.helper import HelperServer
from poplar.store.data import DataFolder
from poplar.task.windows import DAY
from tests.simulation.deployment import Deployment
from tests.simulation.runs import run
from tests.simulation.tasks import EVERY, Kind, task_of
from tests.simulation.team import ACCEPT
from tests.simulation.world import require, sleep


class Story(Deployment):
    names = ("windows",)

    def __init__(self, world, folder):
        super().__init__(world, folder, {name: task_of(name) for name in self.names})
        self.team = self.teams[0]

    def main(self):
        self.tell()
        self.stop_faults()
        self.recover(thorough=True)

    def fill_window(self):
        """Returns the status once the window has closed."""
        self.team.upload(self.team.setting.reports)
        sleep(2 * EVERY)
        return self.team.read("status")


class AcknowledgedReportsOutlastAPowerCut(Story):
    def tell(self):
        self.start()
        self.team.upload(self.team.setting.reports)
        sleep(1)
        for each in self.machines:
            each.cut_power(survival=0)


class WindowsThatTheHelperRefusesCanBeAborted(Story):
    def tell(self):
        real = HelperServer._match_windows
        self.start()
        with patch.object(HelperServer, "_match_windows", lambda *a: (*real(*a)[:2], "no")):
            status = self.fill_window()
            require(status["cure"] == "abort", f"there is no cure: {status}")
            self.team.collector.do(self.team.collector.abort)


class AHeldBatchKeepsNoResultPastItsTime(Story):
    def tell(self):
        self.start()
        self.team.read_results(self.fill_window())
        self.world.rates = {Kind.OLD_HELPER_KEY: 1}
        self.team.upload(4)
        self.world.rates = {}
        require(self.fill_window()["cure"] == ACCEPT, "the batch is not held")
        self.world.start += DAY
        sleep(70)
        require(self.team.read("status")["oldest_batch"] == 2, "the result is still there")
        self.team.collector.do(self.team.collector.abort)


class ATaskThatMetAFullDiskStartsByItself(Story):
    names = ("windows", "padding")

    def tell(self):
        real = DataFolder.open

        def open_one(folder, task, agg_id):
            if task is self.team.task:
                raise ResourceError("the disk is full")
            return real(folder, task, agg_id)

        with patch.object(DataFolder, "open", open_one):
            self.start()
        sleep(70)


class TooLargeABatchKeepsItsFirstWindow(Story):
    """Three windows may have 8 reports. The first 8 to arrive are of the later two."""

    names = ("windows, narrow",)

    def tell(self):
        self.start()
        for count, window in ((6, 2), (3, 1), (1, 0)):
            self.team.upload(count, age=-window * EVERY)
        sleep(4 * EVERY)
        stamps = Counter(report.stamp for report in self.team.ledger.members(1))
        kept = [stamps[window] for window in sorted(stamps)]
        require(kept == [1, 3, 4], f"the batch has {kept} reports of its windows")


if __name__ == "__main__":
    failures = {story.__name__: run(0, story).failure for story in Story.__subclasses__()}
    sys.exit("\n".join(f"{name}: {text}" for name, text in failures.items() if text) or None)
