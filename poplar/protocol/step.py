"""The step in hand: its states, and the moves between them."""

from collections.abc import Callable
from enum import Enum, auto

from poplar.errors import ProtocolError
from poplar.protocol.pins import ChangedInputError, Release
from poplar.queries.steps import Count, Open


class State(Enum):
    ENTERED = auto()  # The candidates are pinned. Every step starts here, after a restart too.
    SKETCHED = auto()  # Our first round is made.
    CHECKED = auto()  # The peer's first round is pinned, and our second round follows from it.
    FINISHED = auto()  # Our share is pinned.


class Move(Enum):
    """Each value names the move's input, for errors."""

    SKETCH = "list of candidates"
    CHECK = "first round"
    JUDGE = "second round"
    ACCEPT = "list of failures"
    OPEN = "list of leaves"


MOVES = {
    (State.ENTERED, Move.SKETCH): State.SKETCHED,
    (State.SKETCHED, Move.CHECK): State.CHECKED,
    (State.CHECKED, Move.JUDGE): State.FINISHED,
    (State.CHECKED, Move.ACCEPT): State.FINISHED,  # protocol 2's leader, in place of JUDGE
    (State.ENTERED, Move.OPEN): State.FINISHED,
}


class Step:
    """`ask` is None for the end step, which has no move.

    `release` is what the journal holds. A step can end once it has one, whatever its state, since
    the share may be from before a restart.
    """

    def __init__(
        self, number: int, ask: Count | Open | None, view: bytes, release: Release | None
    ) -> None:
        self.number, self.ask, self.view, self.release = number, ask, view, release
        self.state = State.ENTERED
        self._made: dict[Move, tuple[bytes, bytes]] = {}

    def make(self, move: Move, given: bytes, work: Callable[[], bytes]) -> bytes:
        """Does the work of a move, once. The same input then gets the same answer."""
        if move not in self._made:
            if (following := MOVES.get((self.state, move))) is None:
                raise ProtocolError(f"step {self.number} cannot take a {move.value} now")
            self._made[move] = given, work()
            self.state = following
        known, answer = self._made[move]
        if given != known:
            raise ChangedInputError(move.value)
        return answer

    def answer(self, move: Move) -> bytes:
        """What a move that has been made gave."""
        return self._made[move][1]
