"""A leader and a helper with journals, whose messages a test can watch, change and repeat."""

import os
from collections import Counter

from poplar.engine.batch import LocalBatch
from poplar.protocol.messages import Message, Type
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.rules import Limits
from poplar.protocol.terms import Terms
from poplar.queries.kinds import make_query
from tests.queries.runs import CTX, over, shard

ROLES = ("leader", "helper")
TERMS = {1: Terms(), 2: Terms(2, None, b"closing")}
OTHER = {"leader": "helper", "helper": "leader"}

# Four levels, so steps 0 to 3 count, and step 4 ends. The last level is in Field255.
TREE = over(3, encoding="hex", raw_bits=4)
VOTES = list(Counter({"a0": 6, "30": 4, "b0": 1, "70": 1}).elements())
HEAVY = {"a0": 6, "30": 4}
HISTOGRAM = make_query(candidates=("a0", "30", "ff"), encoding="hex", max_bytes=1)
PAYLOAD = over(3, encoding="hex", max_bytes=40, long_strings="payload", stride=6)


class Crash(Exception):
    """The process died."""


class Journal(dict):
    """Dies at write number `crash_at`, just before or just after it is durable."""

    writes, crash_at, durable = 0, None, False

    def put(self, key, value):
        assert key not in self, f"{key} was written twice"
        self.writes += 1
        if self.writes != self.crash_at or self.durable:
            self[key] = bytes(value)
        if self.writes == self.crash_at:
            raise Crash

    def start_commit(self):
        pass


class Pair:
    """`reports` are groups as `shard` gives them. Each role is made on first use."""

    protocol = 1  # The `protocol` fixture sets it.

    def __init__(self, query, *reports, limits=None, key=None, terms=None):
        self.terms = terms or TERMS[self.protocol]
        self.query, self.key = query, key or os.urandom(32)
        self.reports, self.limits = reports, limits or Limits()
        self.size = sum(len(group[0]) for group in reports)
        self.journals = {name: Journal() for name in ROLES}
        self.loads, self.transcript, self._roles = Counter(), [], {}

    @classmethod
    def of(cls, query=TREE, votes=VOTES, *more, limits=None):
        return cls(query, shard(query, *query.measure(votes)), *more, limits=limits)

    def again(self):
        """The same collection from its start."""
        return Pair(self.query, *self.reports, limits=self.limits, key=self.key, terms=self.terms)

    def __getitem__(self, name):
        if name not in self._roles:
            self._roles[name] = {"leader": Leader, "helper": Helper}[name](
                self.query,
                self.key,
                self.size,
                lambda: self._load(name),
                terms=self.terms,
                limits=self.limits,
                journal=self.journals[name],
            )
        return self._roles[name]

    def _load(self, name):
        self.loads[name] += 1
        agg_id = ROLES.index(name)
        batch = LocalBatch(self.query.scheme, agg_id, self.key, CTX)
        for nonces, public, *inputs in self.reports:
            batch.add(nonces, public, inputs[agg_id])
        return batch

    def restart(self, *names):
        for name in names:
            if role := self._roles.pop(name, None):
                role.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.restart(*ROLES)

    def request(self):
        request = self["leader"].request()
        self["leader"].work()
        return request

    def exchange(self, lie=lambda message: message):
        """One round trip, with `lie` applied to both messages. False once there is none left."""
        if (request := self.request()) is None:
            return False
        self.transcript.append(request := lie(Message.decode(request)).encode())
        response = lie(Message.decode(self["helper"].respond(request))).encode()
        self.transcript.append(response)
        self["leader"].receive(response)
        return True

    def until(self, kind, step):
        """Run honestly until a message is next to be delivered, and return it."""
        while True:
            request = Message.decode(self.request())
            if (request.type, request.step) == (kind, step):
                return request
            response = self["helper"].respond(request.encode())
            if ((reply := Message.decode(response)).type, reply.step) == (kind, step):
                return reply
            self["leader"].receive(response)

    def deliver(self, message):
        if message.type in (Type.BEGIN, Type.VERIFY):
            return self["helper"].respond(message.encode())
        return self["leader"].receive(message.encode())

    def finish(self, lie=lambda message: message):
        """Run to the end, and return the counts on which both sides agree."""
        while self.exchange(lie):
            pass
        assert self["helper"].outcome == self["leader"].outcome
        return {hit.value: hit.count for hit in self["leader"].outcome.hits}


def place(sender, what, step):
    """The message type, step and part in which a role sends a step's round or share."""
    return {
        ("leader", "first"): (Type.VERIFY, step, "front"),
        ("leader", "second"): (Type.VERIFY, step, "back"),
        ("leader", "share"): (Type.BEGIN, step + 1, "back"),
        ("helper", "first"): (Type.BEGIN_REPLY, step, "front"),
        ("helper", "second"): (Type.VERIFY_REPLY, step, "front"),
        ("helper", "share"): (Type.VERIFY_REPLY, step, "back"),
    }[sender, what]


def lying(sender, what, step, change):
    """A lie that applies `change` to those bytes, and leaves all other messages alone."""
    kind, number, part = place(sender, what, step)

    def lie(message):
        if (message.type, message.step) != (kind, number):
            return message
        return message._replace(**{part: change(getattr(message, part))})

    return lie


def adding(codec, *amounts):
    """A change that adds to the first elements of a vector."""

    def change(data):
        offsets = [*amounts, *[0] * (len(data) // codec.size - len(amounts))]
        return codec.add(data, codec.encode(offsets)).tobytes()

    return change


def failing(sender, step, codec, reports):
    """A lie that makes the first few reports fail."""
    if sender == "helper" and Pair.protocol == 2:
        return lying(sender, "second", step, lambda _: listing(*range(reports)))
    return lying(sender, "second", step, adding(codec, *[1] * reports))


def listing(*positions):
    """Protocol 2's list of failures."""
    return b"".join(position.to_bytes(8) for position in positions)
