"""Tells each task's ledger what the network carries, and what the stores hand out.

A batch's members, its journal and what the helper has stored are watched in the stores, as no
message shows them for sure.
"""

from functools import cache
from itertools import compress

from poplar.store.journal import StoredJournal
from poplar.store.store import Store
from poplar.task.dap import ID_SIZE
from tests.simulation.world import running

SAMPLE = 16  # bytes of a secret that are looked for


@cache
def watch_stores():
    real_append, real_source, real_put = Store.append, Store.source, StoredJournal.put

    def ledger_of(store):
        ledgers = running().world.witness.ledgers.values()
        return next(each for each in ledgers if each.task.id.hex() == store.folder.name)

    def append(store, reports, *arguments, **keywords):
        stored, process = real_append(store, reports, *arguments, **keywords), running()
        if process.alive and process.host.name == "helper":
            ledger_of(store).at_helper.update(r.label[:ID_SIZE] for r in compress(reports, stored))
        return stored

    def source(store, batch):
        reports, process = real_source(store, batch), running()
        if process.alive:
            ids = frozenset(row.tobytes() for row in reports.read(0, len(reports))[0])
            ledger_of(store).loaded[process.host.name, batch.id].add(ids)
        return reports

    def put(journal, key, value):
        for sample in (value[:SAMPLE], value[-SAMPLE:]):
            # Any file may hold a run of zeros, and a batch keeps the cause of its abort.
            if len(set(sample)) >= SAMPLE * 3 // 4 and key != "abort":
                running().world.witness.journal[bytes(sample)] = key
        real_put(journal, key, value)

    Store.append, Store.source, StoredJournal.put = append, source, put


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
