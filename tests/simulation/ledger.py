"""What the simulation knows of one task, and the checks of the leader's account against it."""

import json
import re
from collections import Counter, defaultdict

from poplar.server.exchange import REFUSAL, WORKING
from poplar.task import dap
from tests.simulation import outcomes
from tests.simulation.tasks import Kind
from tests.simulation.world import require

FATES = ("counted", "rejected", "dropped", "waiting", "spent")
UNFINISHED = ("closing", "running")
_STEP_NAME = 6  # A step's message begins with its protocol, its type and its number.


class Ledger:
    def __init__(self, world, task):
        self.world, self.task = world, task
        self.reports = {}  # all that clients made, by ID
        self.acknowledged = set()
        self.at_helper = set()
        self.loaded = defaultdict(set)  # each set of IDs that a side has read for a batch
        self.results = {}
        self.ended = {}  # each batch that the leader has shown as ended
        self.abandoned = set()
        self.accepted_drops = False
        self._unanswered = Counter()  # uploads of each report that the leader may have stored
        self._released = {}
        self._floor = dict.fromkeys(("acknowledged", "counted", "rejected", "spent"), 0)

    @property
    def doubtful(self):
        """The reports that the leader may have stored without saying so."""
        return self._unanswered.keys() - self.acknowledged

    @property
    def used(self):
        """The reports that either side has read for a batch."""
        return {key for sets in self.loaded.values() for ids in sets for key in ids}

    def members(self, number):
        (ids,) = self.loaded["leader", number]
        unknown = ids - self.acknowledged - self.doubtful
        require(not unknown, "a batch has a report that was refused")
        return [self.reports[key] for key in ids]

    # What the network sees.

    def sent(self, request):
        if request.action.endswith("/steps"):
            self._release("leader", _step(request), request.body)

    def arrived(self, request):
        """Returns the function that is to hear the answer."""
        action, ids = request.action, []
        aborts = action.startswith("POST collections/") and action.endswith("/abort")
        if action == "POST reports":
            ids = [report.metadata.id for report in dap.decode_reports(request.body)]
            self._unanswered.update(ids)
        elif aborts:
            self.abandoned.add(int(action.split("/")[1]))
        self.accepted_drops |= "accept_dropped=1" in action
        # An answer shows some moment after its request arrived.
        floor = dict(self._floor)
        floor["acknowledged"] = max(floor["acknowledged"], len(self.acknowledged))
        ended = dict(self.ended)

        def check(answer):
            damaged = answer.status == 500 and b"is damaged" in answer.body
            require(not damaged, f"{action} meets damage: {answer.body}")
            if aborts:
                gone = answer.status == 404 and self.task.newer_settings
                require(answer.status == 202 or gone, f"{action} is refused: {answer.body}")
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
                self._check_account(self._account_in(answer.body.decode()), floor, "the metrics")
            elif action.startswith(("POST collections", "GET collections")):
                self._check_batch(json.loads(answer.body), ended)

        return check

    def _release(self, side, step, message):
        if (side, step) in self._released:
            self.world.reach(f"the {side} repeats a step")
        first = self._released.setdefault((side, step), message)
        require(first == message, f"the {side} gave two messages for one step: {step}")

    def _uploaded(self, ids, answer):
        refused = dict(dap.decode_errors(answer.body))
        for error in sorted(set(refused.values())):
            self.world.reach(f"upload refused: {error.name.lower()}")
        if self.acknowledged.intersection(ids):
            self.world.reach("upload repeated")
        self._unanswered -= Counter(ids)
        self.acknowledged.update(key for key in ids if key not in refused)

    # The account.

    def _account_in(self, metrics):
        line = rf'^poplar_ac\w+_reports{{(?:fate="(\w+)",)?task="{self.task.name}"}} (.+)$'
        samples = re.findall(line, metrics, re.MULTILINE)
        return {fate or "acknowledged": int(float(value)) for fate, value in samples}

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
        account, listed = status["account"], {batch["id"]: batch for batch in status["batches"]}
        self._check_account(account, floor, "status")
        for number in ended.keys() - listed.keys():
            if ended[number]["state"] != "refused":
                outcomes.check_expiry(self, ended[number])
        for batch in listed.values():
            self._check_batch(batch, ended)

        def total(state):
            return sum(b["reports"] for b in (ended | listed).values() if b["state"] == state)

        require(
            (account["counted"] + account["rejected"], account["spent"])
            == (total("done"), total("aborted")),
            f"the account {account} is not that of the batches {status['batches']}",
        )

    def _check_batch(self, batch, ended):
        number, state = batch["id"], batch["state"]
        if state in UNFINISHED:
            require(number not in ended, f"batch {number} had ended, and is {state} again")
            return
        if number not in self.ended:
            outcomes.check_end(self, batch)
        first = self.ended.setdefault(number, batch)
        same = (first[name] == batch[name] for name in ("state", "reports", "dropped", "error"))
        require(all(same), f"batch {number} has ended twice")
        if batch["expired"] and state != "refused":
            outcomes.check_expiry(self, batch)
        if result := batch.get("result"):
            if number not in self.results:
                outcomes.check_result(self, batch, result)
            first = self.results.setdefault(number, result)
            require(first == result, f"batch {number} has two results")

    def check_final(self, status):
        """Every batch has ended and been seen, with its result, and no further one is due."""
        account, results = status["account"], self.results.values()
        for side in ("leader", "helper"):
            batches = [sets for (name, _), sets in self.loaded.items() if name == side]
            require(all(len(sets) == 1 for sets in batches), f"a batch changed on the {side}")
            members = [key for sets in batches for ids in sets for key in ids]
            require(len(set(members)) == len(members), f"the {side} put a report in two batches")
        closed = [batch for _, batch in sorted(self.ended.items()) if batch["state"] != "refused"]
        rejected = sum(result["rejected"] for result in results)
        counted = sum(result["reports"] for result in results) - rejected
        dropped = sum(batch["dropped"] for batch in closed) + status["pending_dropped"]
        require(
            (account["counted"], account["rejected"], account["dropped"])
            == (counted, rejected, dropped),
            f"the account {account} is not that of the results",
        )
        if self.task.windows:
            outcomes.check_windows(self, closed, status)
            return
        require(not account["waiting"], f"reports still wait: {account}")
        # A batch that is aborted early has spent reports that nobody has read.
        unread = sum(batch["reports"] for batch in closed if not self.was_read(batch))
        missing = [self.reports[key] for key in self.acknowledged - self.used]
        good = sum(report.kind is not Kind.OLD_HELPER_KEY for report in missing)
        # Protocol 1 cannot leave the rest of too large a batch waiting. The collector agreed.
        noisy = self.task.query.privacy is not None
        agreed = self.accepted_drops and self.world.network.hides_protocols and noisy
        require(good <= unread or agreed, f"{good - unread} good reports are in no batch")
        require(len(missing) <= dropped + unread, "a report is in no batch, and was not dropped")

    def was_read(self, batch):
        return ("leader", batch["id"]) in self.loaded

    def secrets(self, final):
        """What no file may hold while no batch runs. `final` is for after `check_final`."""
        spent = [self.reports[key] for key in (self.acknowledged if final else self.used)]
        ids = {}
        if self.task.windows:
            until = outcomes.first_open(self)
            spent = [report for report in spent if report.stamp < until]
            ids = {report.id: "the ID of a report whose window is over" for report in spent}
        return ids | {secret: "a spent share" for report in spent for secret in report.secrets}


def _step(request):
    return request.action.split("/")[-2], request.body[:_STEP_NAME].hex()
