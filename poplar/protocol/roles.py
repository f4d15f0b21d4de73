"""The leader and the helper of a collection, as bytes in and bytes out.

A level takes two round trips. One carries the leader's share of the level before, from which the
helper derives the candidates, so both sides then sketch at the same time. The other carries both of
the leader's rounds, and brings back the helper's verdict and aggregate share.

A ProtocolError or DecodeError refuses a message, and the right one may still follow. An AbortError
ends the collection. The leader's share in a BEGIN counts as given even if the rest of the message
is refused, so that it cannot try another. After any other error, close the role and make a new one
from its journal.
"""

from collections.abc import Callable

from poplar.engine.batch import Batch
from poplar.errors import DecodeError, ProtocolError
from poplar.protocol.messages import Message, Type, encode_failures
from poplar.protocol.party import Party
from poplar.protocol.pins import ChangedInputError, Journal
from poplar.protocol.rules import Limits
from poplar.protocol.step import Move, State
from poplar.protocol.terms import Terms
from poplar.queries.query import Query
from poplar.queries.steps import Count, Open, Outcome


class Role:
    """A party, and the messages in which it speaks."""

    def __init__(
        self,
        query: Query,
        verify_key: bytes,
        reports: int,
        load: Callable[[], Batch],
        *,
        terms: Terms | None = None,
        limits: Limits | None = None,
        journal: Journal | None = None,
    ) -> None:
        terms, limits = terms or Terms(), limits or Limits()
        self.party = Party(query, verify_key, reports, load, terms, limits, journal)
        self.protocol = terms.protocol

    @property
    def level(self) -> int:
        return self.party.level

    @property
    def progress(self) -> float:
        return self.party.progress

    def cancel(self) -> None:
        self.party.cancel()

    def close(self) -> None:
        self.party.close()

    def encode(self, kind: Type, front: bytes, back: bytes = b"") -> bytes:
        """Our message in the step in hand."""
        return Message(kind, self.party.step.number, front, back, self.protocol).encode()

    def decode(self, data: bytes) -> Message:
        message = Message.decode(data)
        if message.protocol != self.protocol:
            raise DecodeError(
                f"{message!r} is of protocol {message.protocol}, and the batch was closed under "
                f"protocol {self.protocol}"
            )
        return message


class Leader(Role):
    """Until `request()` is None: send it, `work()` while it is in flight, and `receive()`."""

    @property
    def outcome(self) -> Outcome | None:
        """The result, once the helper has it too."""
        return self.party.outcome if self.party.ended else None

    def request(self) -> bytes | None:
        """The same bytes until `receive` has taken their reply."""
        party, step = self.party, self.party.step
        party.require_running()
        if party.ended:
            return None
        if step.state is State.CHECKED:
            return self.encode(Type.VERIFY, step.answer(Move.SKETCH), step.answer(Move.CHECK))
        return self.encode(Type.BEGIN, step.view, party.previous_share)

    def work(self) -> None:
        """The heavy part of the step, which needs nothing from the helper."""
        self.party.require_running()
        ask = self.party.step.ask
        if isinstance(ask, Count):
            self.party.first_round(ask)
        elif isinstance(ask, Open):
            self.party.payload_share(ask)

    def receive(self, response: bytes) -> None:
        party, step, ask = self.party, self.party.step, self.party.step.ask
        party.require_running()
        reply = self.decode(response)
        expected = Type.VERIFY_REPLY if step.state is State.CHECKED else Type.BEGIN_REPLY
        if (reply.type, reply.step) != (expected, step.number):
            raise ProtocolError(f"expected {expected.name} of step {step.number}, not {reply!r}")
        if expected is Type.BEGIN_REPLY and (reply.back or (ask is None and reply.front)):
            raise DecodeError(f"{reply!r} has bytes left over")

        if ask is None:
            party.end()
        elif isinstance(ask, Open):
            party.payload_share(ask)
            party.advance(reply.front)
        elif expected is Type.BEGIN_REPLY:
            party.second_round(ask, reply.front)
        elif self.protocol == 1:
            party.check_second_round(ask, reply.front)
            party.check_share(reply.back)
            party.judge(ask, reply.front)
            party.advance(reply.back)
        else:
            party.check_share(reply.back)
            party.accept(ask, reply.front)
            party.advance(reply.back)


class Helper(Role):
    @property
    def outcome(self) -> Outcome | None:
        return self.party.outcome

    def respond(self, request: bytes) -> bytes:
        """The reply to the leader's latest request, however often it comes."""
        party, step = self.party, self.party.step
        party.require_running()
        message = self.decode(request)
        if message.type is Type.BEGIN and message.step in (step.number, step.number + 1):
            return self.encode(Type.BEGIN_REPLY, self._begin(message))
        if message.type is not Type.VERIFY or message.step != step.number:
            raise ProtocolError(f"{message!r} is out of turn: the helper is on step {step.number}")
        if not isinstance(step.ask, Count):
            raise ProtocolError(f"step {step.number} has nothing to verify")
        party.check_second_round(step.ask, message.back)
        if self.protocol == 1:
            verdict = party.second_round(step.ask, message.front)
            release = party.judge(step.ask, message.back)
        else:
            release = party.verify(step.ask, message.front, message.back)
            verdict = encode_failures(release.failed)
        return self.encode(Type.VERIFY_REPLY, verdict, release.share)

    def _begin(self, message: Message) -> bytes:
        party = self.party
        if message.step > party.step.number:
            party.advance(message.back)
        elif message.back != party.previous_peer_share:
            raise ChangedInputError("leader's share")
        if message.front != party.step.view:
            raise ProtocolError(
                f"the leader's query, reports or candidates for step {message.step} are not the "
                "helper's"
            )
        ask = party.step.ask
        if isinstance(ask, Count):
            return party.first_round(ask)
        return b"" if ask is None else party.payload_share(ask)
