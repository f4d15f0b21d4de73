"""Two servers, the network between them and their tasks' users: what every kind of run has."""

from tests.simulation import machine, network
from tests.simulation.machine import Machine
from tests.simulation.network import Network
from tests.simulation.parties import Auditor
from tests.simulation.tasks import Kind, configs_of
from tests.simulation.team import PATIENCE, Team
from tests.simulation.witness import SAMPLE, Witness
from tests.simulation.world import require, sleep

YEAR = 365 * 86400

# The chance of each fault at each opportunity.
RATES = {
    **dict.fromkeys(network.MISHAPS, 0.02),
    **dict.fromkeys(machine.FAULTS, 0.004),
    "power cut": 0.008,
    "crowded disk": 0.008,
    "stalled thread": 0.01,
    "wrong clock": 0.4,
    "outage": 0.3,
    "abort": 0.6,
    Kind.INVALID: 0.12,
    Kind.INVALID_LEAF: 0.12,
    Kind.OLD_HELPER_KEY: 0.25,
    Kind.OLD_LEADER_KEY: 0.1,
}


class Deployment:
    """A subclass has the run's story, in `main`. `tasks` are by their names in SETTINGS."""

    def __init__(self, world, folder, tasks, **options):
        self.world, self.random = world, world.random
        world.witness = Witness(world)
        self.network = world.network = Network(world, world.witness)
        sides = zip(*map(configs_of, tasks.values()), strict=True)
        self.machines = world.machines = [
            Machine(world, next(sides), folder, **options) for _ in range(2)
        ]
        self.leader, self.helper = self.machines
        self.auditor = Auditor(world)
        self.teams = [Team(self.auditor, self.leader, name, task) for name, task in tasks.items()]
        self.attempts = []

    def run(self):
        main = self.auditor.process.spawn(self.main)
        try:
            self.world.run(until=lambda: main.ended)
        finally:
            for each in self.machines:
                each.disk.close()

    def some_rates(self, share):
        """Only some kinds of fault: one that is always there keeps runs from the states that take
        several of another."""
        random = self.random
        return {
            f: r * random.choice((1, 1, 3)) for f, r in RATES.items() if random.random() < share
        }

    def start(self):
        for each in self.machines:
            each.start()
        self.fetch_keys()

    def fetch_keys(self):
        keys = tuple(map(self.auditor.key_of, self.machines))
        for team in self.teams:
            team.clients.keys = keys

    def mend(self):
        """End all faults. A crowded disk stays so, as it may take a collection to free it."""
        self.world.rates = {}
        for each in self.machines:
            each.disk.room = None
            each.set_clock(0)
        for team in self.teams:
            team.clients.set_clock(0)
            team.collector.set_clock(0)

    def stop_faults(self):
        self.world.note("faults stop")
        self.mend()
        for attempt in self.attempts:
            require(attempt.join(PATIENCE), "a request waits for ever")
        while self.network.held or self.world.now < self.world.outages_end:
            sleep(5)
        sleep(15)  # for stalled threads, and servers that are stopping or starting

    def recover(self, thorough):
        """The three promises, from wherever the faults have left the tasks.

        If `thorough`, all that was released must also outlast a power cut, and no result its time.
        """
        for each in self.machines:
            each.disk.crowded = False
        sleep(70)  # The leader's longest pause, after which it has told the helper of any abort.
        statuses = [team.settle() for team in self.teams]
        sleep(0.1)
        self._check_erased(final=False)
        if thorough:
            for each in self.machines:
                each.cut_power(survival=0)
            sleep(5)
            self.fetch_keys()
        for team, status in zip(self.teams, statuses, strict=True):
            team.collect_again(status)
        self._check_erased(final=True)
        if thorough and (keep := max(team.task.keep or 0 for team in self.teams)):
            self.world.start += keep + 2 * YEAR  # past any wrong date
            sleep(130)  # A window may close first.
            self._require_absent({b'"results"': "a result that has had its time"})
            self.world.reach("results expired")

    def _check_erased(self, final):
        secrets = {sample: f"the journal's {k}" for sample, k in self.world.witness.journal.items()}
        for team in self.teams:
            secrets |= team.ledger.secrets(final)
        self._require_absent(secrets)

    def _require_absent(self, secrets):
        for each in self.machines:
            for path, contents in each.disk.files().items():
                contents = contents.replace(bytes(256), bytes(SAMPLE))  # Most of a page is blank.
                names = [name for secret, name in secrets.items() if secret in contents]
                require(not names, f"the {each.name}'s {path} holds {min(names, default='')}")
