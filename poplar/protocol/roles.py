"""The leader and the helper of a collection, as bytes in and bytes out.

A level takes two round trips. The first carries the leader's share of the level before, from which
the helper derives the candidates, so both sides then sketch at the same time. The second carries
both of the leader's rounds, and brings back the helper's second round and aggregate share.

A ProtocolError or DecodeError refuses a message, and the right one may still follow. An AbortError
ends the collection. The leader's share in a BEGIN counts as given even if the rest of the message
is refused, so that it cannot try another. After any other error, close the role and make a new one
from its journal.
"""

from poplar.errors import DecodeError, ProtocolError
from poplar.protocol.messages import Message, Type
from poplar.protocol.party import Party
from poplar.queries.steps import Count, Open, Outcome


class Leader(Party):
    """Until `request()` is None: send it, `work()` while it is in flight, and `receive()`."""

    _ended = False

    @property
    def outcome(self) -> Outcome | None:
        """The result, once the helper has it too."""
        ended = self._ended or (self._found is not None and self._recall("end") is not None)
        return self._found if ended else None

    def request(self) -> bytes | None:
        """The same bytes until `receive` has taken their reply."""
        self._require_running()
        step = self._step
        if self.outcome is not None:
            return None
        if step.first is None or step.second is None:
            return Message(Type.BEGIN, step.number, self._view(), self._previous_share).encode()
        return Message(Type.VERIFY, step.number, step.first, step.second).encode()

    def work(self) -> None:
        """The heavy part of the step, which needs nothing from the helper."""
        self._require_running()
        ask = self._step.ask
        if isinstance(ask, Count):
            self._first_round(ask)
        elif isinstance(ask, Open):
            self._payload_share(ask)

    def receive(self, response: bytes) -> None:
        self._require_running()
        reply, step, ask = Message.decode(response), self._step, self._step.ask
        expected = Type.BEGIN_REPLY if step.second is None else Type.VERIFY_REPLY
        if (reply.type, reply.step) != (expected, step.number):
            raise ProtocolError(f"expected {expected.name} of step {step.number}, not {reply!r}")
        if expected is Type.BEGIN_REPLY and (reply.back or (ask is None and reply.front)):
            raise DecodeError(f"{reply!r} has bytes left over")

        if ask is None:
            self._pin("end", b"", "end")
            self._ended = True
        elif isinstance(ask, Open):
            self._payload_share(ask)
            self._advance(reply.front)
        elif expected is Type.BEGIN_REPLY:
            self._second_round(ask, reply.front)
        else:
            self._check_second(ask, reply.front)
            self._check_share(reply.back)
            self._aggregate_share(ask, reply.front)
            self._advance(reply.back)


class Helper(Party):
    @property
    def outcome(self) -> Outcome | None:
        return self._found

    def respond(self, request: bytes) -> bytes:
        """The reply to the leader's latest request, however often it comes."""
        self._require_running()
        message = Message.decode(request)
        if message.type is Type.BEGIN:
            return Message(Type.BEGIN_REPLY, message.step, self._begin(message)).encode()
        step = self._step
        if message.type is not Type.VERIFY or message.step != step.number:
            raise ProtocolError(f"{message!r} is out of turn: the helper is on step {step.number}")
        if not isinstance(step.ask, Count):
            raise ProtocolError(f"step {step.number} has nothing to verify")
        self._check_second(step.ask, message.back)
        second = self._second_round(step.ask, message.front)
        share = self._aggregate_share(step.ask, message.back)
        return Message(Type.VERIFY_REPLY, step.number, second, share).encode()

    def _begin(self, message: Message) -> bytes:
        if message.step == self._step.number + 1:
            self._advance(message.back)
        elif message.step != self._step.number:
            raise ProtocolError(
                f"{message!r} is out of turn: the helper is on step {self._step.number}"
            )
        elif message.back != self._previous_peer:
            raise ProtocolError("the leader's share differs from the one that was answered before")
        if message.front != self._view():
            raise ProtocolError(
                f"the leader's query, reports or candidates for step {message.step} are not the "
                "helper's"
            )
        ask = self._step.ask
        if isinstance(ask, Count):
            return self._first_round(ask)
        return b"" if ask is None else self._payload_share(ask)
