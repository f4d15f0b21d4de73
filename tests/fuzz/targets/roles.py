"""The aggregators' messages: a collection with spoilt and stale messages, and with restarts."""

from contextlib import suppress
from functools import cache

from poplar.errors import AbortError, DecodeError, ProtocolError
from poplar.protocol.messages import Message
from tests.fuzz.support import Input, noise, shard
from tests.protocol.parties import HISTOGRAM, PAYLOAD, ROLES, TERMS, TREE, VOTES, Pair
from tests.queries.runs import CTX

QUERIES = (TREE, HISTOGRAM, PAYLOAD)
MOVES = ("honest", "spoilt", "stale", "restart", "reply lost")
MAX_MOVES = 12


@cache
def honest_run(query, protocol):
    """The pair at its end, the counts, and both journals four round trips before the end."""
    with Pair(query, shard(query, CTX, VOTES), key=noise("key", 32), terms=TERMS[protocol]) as pair:
        journals = []
        while not journals or pair.exchange():
            journals.append({name: dict(pair.journals[name]) for name in ROLES})
        return pair, pair.finish(), journals[-5 if query is PAYLOAD else 0]


class Watched:
    """Holds each role to one message for each place in the protocol, whatever it was sent."""

    def __init__(self, pair):
        self.pair, self.said, self.misled = pair, {}, False

    def hear(self, encoded):
        message = Message.decode(encoded)
        assert self.said.setdefault((message.type, message.step), encoded) == encoded
        return encoded

    def deliver(self, name, message, spoilt):
        with suppress(DecodeError):
            assert Message.decode(message).encode() == message
        role, journal = self.pair[name], self.pair.journals[name]
        before = len(journal)
        try:
            return self.hear(role.respond(message)) if name == "helper" else role.receive(message)
        except AbortError:
            raise
        except (DecodeError, ProtocolError):
            return None
        finally:
            # A message that left no record must have left no trace.
            self.misled |= spoilt and len(journal) > before

    def round_trip(self, victim=None, spoil=None, receivers=("helper", "leader")):
        if (message := self.pair.request()) is None:
            return
        self.hear(message)
        for name in receivers:
            sent = spoil(message) if name == victim else message
            if (message := self.deliver(name, sent, sent != message)) is None:
                return


def check(data):
    data = Input(data)
    # The payload scheme takes a hundred times as long, so it gets few of the inputs.
    choice = data.number()
    honest, counts, journals = honest_run(
        QUERIES[2 if choice == 255 else choice % 2], 1 + choice // 2 % 2
    )
    with honest.again() as pair:
        for name in ROLES:
            pair.journals[name].update(journals[name])
        run = Watched(pair)
        try:
            for _ in range(MAX_MOVES):
                move, name = data.pick(MOVES), data.pick(ROLES)
                if move == "honest":
                    run.round_trip()
                elif move == "spoilt":
                    run.round_trip(name, data.spoil)
                elif move == "stale" and run.said:
                    run.deliver(name, data.pick(list(run.said.values())), spoilt=False)
                elif move == "restart":
                    pair.restart(name)
                elif move == "reply lost":
                    run.round_trip("helper", data.spoil, receivers=["helper"])
        except AbortError:
            assert run.misled
        if not run.misled:
            assert pair.finish() == counts


def seeds():
    honest = b"\0\0"
    for query in (b"\0", b"\1", b"\2", b"\3", b"\xff"):
        yield query + honest + b"\3\0\3\1" + honest + b"\2\1\0"
    for trips in range(4):
        for victim in (0, 1):
            yield b"\0" + honest * trips + bytes([1, victim, 0, 0, 0, 46, 1, 1])
    # The helper answers a spoilt first round, restarts, and gets the right one.
    yield b"\0" + honest + bytes([4, 1, 0, 0, 0, 14, 1, 1]) + b"\3\1"
