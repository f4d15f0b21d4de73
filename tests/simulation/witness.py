"""Tells each task's ledger what the network carries, and what the stores hand out.

Only a batch's members and its journal are in no message, so those are watched in the stores.
"""

from functools import cache

from poplar.store.journal import StoredJournal
from poplar.store.store import Store
from tests.simulation.world import running

SAMPLE = 16  # bytes of a secret that are looked for


@cache
def watch_stores():
    real_source, real_put = Store.source, StoredJournal.put

    def source(store, batch):
        reports, process = real_source(store, batch), running()
        if process.alive:
            ids = frozenset(row.tobytes() for row in reports.read(0, len(reports))[0])
            ledgers = process.world.witness.ledgers.values()
            (ledger,) = (each for each in ledgers if each.task.id.hex() == store.folder.name)
            ledger.loaded[process.host.name, batch.id].add(ids)
        return reports

    def put(journal, key, value):
        for sample in (value[:SAMPLE], value[-SAMPLE:]):
            # Any file may hold a run of zeros, and a batch keeps the cause of its abort.
            if len(set(sample)) >= SAMPLE * 3 // 4 and key != "abort":
                running().world.witness.journal[bytes(sample)] = key
        real_put(journal, key, value)

    Store.source, StoredJournal.put = source, put


class Witness:
    def __init__(self, world):
        self.ledgers = {}  # by the name of their task
        self.journal = {}  # samples of all journals' records, and their keys
        self._world = world

    def sent(self, request):
        for ledger in self._concerned(request):
            self._guarded(ledger.sent, request)

    def arrived(self, request):
        """Returns the function that is to hear the answer."""
        checks = [ledger.arrived(request) for ledger in self._concerned(request)]

        def answered(answer):
            for check in checks:
                self._guarded(check, answer)

        return answered

    def _concerned(self, request):
        return [self.ledgers[request.task]] if request.task else self.ledgers.values()

    def _guarded(self, check, message):
        """These checks run within a server's own call to its socket."""
        try:
            check(message)
        except Exception as error:
            self._world.fail(error)
