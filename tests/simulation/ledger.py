"""What the simulation knows for itself, and the checks of the servers' word against it.

It learns from the messages that it carries. Only a batch's members and its journal are not in any
message, so it watches the stores hand those out.
"""

import json
from collections import Counter, defaultdict
from functools import cache

from prometheus_client.parser import text_string_to_metric_families

from poplar.queries import sizes
from poplar.server.exchange import REFUSAL, WORKING
from poplar.store.journal import StoredJournal
from poplar.store.store import Store
from poplar.task import dap
from tests.simulation.tasks import Kind
from tests.simulation.world import require, running

FATES = ("counted", "rejected", "dropped", "waiting", "spent")
_STEP_NAME = 6  # A step's message begins with its protocol, its type and its number.
_NOISE = 2  # from both aggregators
_SAMPLE = 16  # bytes of a secret that are looked for


@cache
def watch_stores():
    real_source, real_put = Store.source, StoredJournal.put

    def source(store, batch):
        reports, process = real_source(store, batch), running()
        if process.alive:
            ids = frozenset(row.tobytes() for row in reports.read(0, len(reports))[0])
            process.world.ledger.loaded[process.host.name, batch.id].add(ids)
        return reports

    def put(journal, key, value):
        for sample in (value[:_SAMPLE], value[-_SAMPLE:]):
            # Any file may hold a run of zeros, and a batch keeps the cause of its abort.
            if len(set(sample)) >= _SAMPLE * 3 // 4 and key != "abort":
                running().world.ledger.journal[bytes(sample)] = key
        real_put(journal, key, value)

    Store.source, StoredJournal.put = source, put


class Ledger:
    def __init__(self, world, task):
        self.reports = {}  # all that clients made, by ID
        self.acknowledged = set()
        self.loaded = defaultdict(set)  # each set of IDs that a side has read for a batch
        self.journal = {}  # samples of both sides' records, and their keys
        self.results = {}
        self.ended = {}  # each batch that the leader has shown as ended
        self.abandoned = set()
        self.accepted_drops = False
        self._world, self._task = world, task
        self._unanswered = Counter()  # uploads of each report that the leader may have stored
        self._released = {}
        self._floor = dict.fromkeys(("acknowledged", "counted", "rejected", "spent"), 0)

    @property
    def doubtful(self):
        """The reports that the leader may have stored without saying so."""
        return {key for key, count in self._unanswered.items() if count} - self.acknowledged

    @property
    def used(self):
        """The reports that either side has read for a batch."""
        return {key for sets in self.loaded.values() for ids in sets for key in ids}

    # What the network sees.

    def sent(self, request):
        if request.action.endswith("/steps"):
            self._guarded(self._release, "leader", _step(request), request.body)

    def arrived(self, request):
        """Returns the function that is to hear the answer."""
        action, ids = request.action, []
        if action == "POST reports":
            ids = [report.metadata.id for report in dap.decode_reports(request.body)]
            self._unanswered.update(ids)
        elif action.startswith("POST collections/") and action.endswith("/abort"):
            self.abandoned.add(int(action.split("/")[1]))
        self.accepted_drops |= "accept_dropped=1" in action
        # An answer shows some moment after its request arrived.
        floor = dict(self._floor)
        floor["acknowledged"] = max(floor["acknowledged"], len(self.acknowledged))
        ended = dict(self.ended)

        def check(answer):
            damaged = answer.status == 500 and b"damaged" in answer.body
            require(not damaged, f"{action} meets damage: {answer.body}")
            if action.startswith("POST collections/") and action.endswith("/abort"):
                require(answer.status in (202, 507), f"{action} is refused: {answer.body}")
            elif answer.status != 200:
                return
            elif action == "POST reports":
                self._uploaded(ids, answer)
            elif action.endswith("/steps"):
                if not (body := answer.body.lstrip(WORKING)).startswith(REFUSAL):
                    self._release("helper", _step(request), body)
            elif action == "GET status":
                self._check_status(json.loads(answer.body), floor, ended)
            elif action == "GET /metrics":
                self._check_account(_account_in(answer.body.decode()), floor, "the metrics")
            elif action.startswith(("POST collections", "GET collections")):
                self._check_batch(json.loads(answer.body), ended)

        return lambda answer: self._guarded(check, answer)

    def _guarded(self, check, *arguments):
        """These checks run within a server's own call to its socket."""
        try:
            check(*arguments)
        except Exception as error:
            self._world.fail(error)

    def _release(self, side, step, message):
        if (side, step) in self._released:
            self._world.reach(f"the {side} repeats a step")
        first = self._released.setdefault((side, step), message)
        require(first == message, f"the {side} gave two messages for one step: {step}")

    def _uploaded(self, ids, answer):
        refused = dict(dap.decode_errors(answer.body))
        for error in sorted(set(refused.values())):
            self._world.reach(f"upload refused: {error.name.lower()}")
        if self.acknowledged.intersection(ids):
            self._world.reach("upload repeated")
        self._unanswered.subtract(ids)
        self.acknowledged.update(key for key in ids if key not in refused)

    # The account.

    def _check_account(self, account, floor, where):
        total = sum(account[fate] for fate in FATES)
        require(
            total == account["acknowledged"] and min(account.values()) >= 0,
            f"the account in {where} does not add up: {account}",
        )
        most = len(self.acknowledged) + len(self.doubtful)
        require(total <= most, f"{where} has {total} reports, and at most {most} were stored")
        for name, least in floor.items():
            require(account[name] >= least, f"{where} has lost reports: {account}, after {floor}")
            self._floor[name] = max(self._floor[name], account[name])

    def _check_status(self, status, floor, ended):
        account, batches = status["account"], status["batches"]
        self._check_account(account, floor, "status")
        require(ended.keys() <= {batch["id"] for batch in batches}, "status has lost a batch")
        for batch in batches:
            self._check_batch(batch, ended)

        def total(state):
            return sum(batch["reports"] for batch in batches if batch["state"] == state)

        require(
            (account["counted"] + account["rejected"], account["spent"])
            == (total("done"), total("aborted")),
            f"the account {account} is not that of the batches {batches}",
        )

    def check_final(self, status):
        """Every batch has ended, every result has been seen, and no report is waiting."""
        account, results = status["account"], self.results.values()
        for side in ("leader", "helper"):
            batches = [sets for (name, _), sets in self.loaded.items() if name == side]
            require(all(len(sets) == 1 for sets in batches), f"a batch changed on the {side}")
            members = [key for sets in batches for ids in sets for key in ids]
            require(len(set(members)) == len(members), f"the {side} put a report in two batches")
        # A batch that is aborted early has spent reports that nobody has read.
        unread = sum(
            batch["reports"]
            for batch in status["batches"]
            if batch["state"] == "aborted" and not self.loaded.get(("leader", batch["id"]))
        )
        rejected = sum(result["rejected"] for result in results)
        counted = sum(result["reports"] for result in results) - rejected
        dropped = sum(b["dropped"] for b in status["batches"] if b["state"] != "refused")
        dropped += status["pending_dropped"]
        require(
            (account["counted"], account["rejected"], account["dropped"], account["waiting"])
            == (counted, rejected, dropped, 0),
            f"the account {account} is not that of the results",
        )
        missing = [self.reports[key] for key in self.acknowledged - self.used]
        good = sum(report.kind is not Kind.OLD_HELPER_KEY for report in missing)
        # Protocol 1 cannot leave the rest of too large a batch waiting. The collector agreed.
        agreed = self.accepted_drops and self._world.network.hides_protocols and self._noisy
        require(good <= unread or agreed, f"{good - unread} good reports are in no batch")
        require(len(missing) <= dropped + unread, "a report is in no batch, and was not dropped")

    # Batches and results.

    @property
    def _noisy(self):
        return self._task.query.privacy is not None

    def _members(self, batch_id):
        (ids,) = self.loaded["leader", batch_id]
        require(ids <= self.acknowledged | self.doubtful, "a batch has a report that was refused")
        return [self.reports[key] for key in ids]

    def _check_batch(self, batch, ended):
        number, state = batch["id"], batch["state"]
        if state in ("closing", "running"):
            require(number not in ended, f"batch {number} had ended, and is {state} again")
            return
        end = state, batch["reports"], batch["dropped"], batch["error"]
        if number not in self.ended:
            self._check_end(batch)
        require(self.ended.setdefault(number, end) == end, f"batch {number} has ended twice")
        if result := batch.get("result"):
            if number not in self.results:
                self._check_result(batch, result)
            first = self.results.setdefault(number, result)
            require(first == result, f"batch {number} has two results")

    def _check_end(self, batch):
        number, state = batch["id"], batch["state"]
        if state == "done":
            self._world.reach("batch done")
        elif number in self.abandoned:
            self._world.reach(f"batch {state} for the collector")
        else:
            self._world.reach(f"batch {state} for its reports", batch["error"])
            if state == "aborted":
                members = self._members(number)
                invalid = sum(report.kind is not Kind.HONEST for report in members)
                require(
                    not self._bears(len(members), invalid),
                    f"batch {number} was aborted for no fault of its reports: {batch['error']}",
                )

    def _bears(self, reports, rejected):
        task = self._task
        return rejected <= task.max_rejected * reports and reports - rejected >= task.min_batch

    def _check_result(self, batch, result):
        task, members = self._task, self._members(batch["id"])
        reports, dropped, threshold = len(members), result["dropped"], result["threshold"]
        failing = {Kind.INVALID}
        if result["levels"][-1]["level"] == task.scheme.bits - 1:
            failing.add(Kind.INVALID_LEAF)
        votes = Counter(report.value for report in members if report.kind not in failing)
        rejected = reports - votes.total()
        require(
            (result["task"], result["batch"], result["reports"], result["rejected"], dropped)
            == (task.name, batch["id"], reports, rejected, batch["dropped"])
            and result["closed"],
            f"the result {result} is not of {reports} reports with {rejected} invalid",
        )
        require(self._bears(reports, rejected), "a batch that had shrunk too far has a result")
        if not self._noisy and not self.accepted_drops:
            limit = task.max_rejected * (reports + dropped)
            require(dropped <= limit, "a batch lost too many reports, and ran without consent")
        basis = reports if self._world.network.hides_protocols else reports + dropped
        expected = task.query.cutoff(basis)
        if expected and self.accepted_drops:  # It then comes down to where it can be reached.
            expected = min(expected, reports)
        require(threshold == expected, f"the threshold is {threshold}, and not {expected}")

        found = {row["value"]: row["count"] for row in result["results"]}
        if self._noisy:
            right = all(abs(count - votes[value]) <= _NOISE for value, count in found.items())
            right &= all(v in found for v, count in votes.items() if count >= threshold + _NOISE)
        elif threshold is None:
            right = Counter(found) == Counter({v: votes[v] for v in task.query.candidates})
        else:
            right = found == {value: n for value, n in votes.items() if n >= threshold}
        require(right, f"batch {batch['id']} found {found}, and its votes are {dict(votes)}")
        if self.loaded["leader", batch["id"]] != self.loaded.get(("helper", batch["id"])):
            self._world.reach("result under another number of the helper's")
        if sizes.refusal(task.query, task.min_batch, reports + 1):
            self._world.reach("result of the largest batch")
        for what, count in {"strings": found, "rejected": rejected, "dropped": dropped}.items():
            if count:
                self._world.reach(f"result with {what}")

    # What is deleted.

    def check_erased(self, machines, every_report=False):
        """No batch is running. Without `every_report`, some reports may still be waiting."""
        secrets = {sample: f"the journal's {key}" for sample, key in self.journal.items()}
        for key in self.acknowledged if every_report else self.used:
            secrets |= dict.fromkeys(self.reports[key].secrets, "a spent share")
        for machine in machines:
            for path, contents in machine.disk.files().items():
                contents = contents.replace(bytes(256), bytes(_SAMPLE))  # Most of a page is blank.
                names = [name for secret, name in secrets.items() if secret in contents]
                require(not names, f"the {machine.name}'s {path} holds {min(names, default='')}")


def _step(request):
    return request.action.split("/")[-2], request.body[:_STEP_NAME].hex()


def _account_in(metrics):
    lines = (line for line in metrics.splitlines() if line.startswith("poplar_ac"))
    samples = (s for f in text_string_to_metric_families("\n".join(lines)) for s in f.samples)
    return {sample.labels.get("fate", "acknowledged"): int(sample.value) for sample in samples}
