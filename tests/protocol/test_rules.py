import re
from pathlib import Path

import pytest

import poplar
from poplar.errors import ProtocolError
from poplar.protocol import rules
from poplar.protocol.step import MOVES, Move, State, Step

PLACES = dict(re.findall(r"Rule (\d)  .* (\S+\.py)\n", rules.__doc__))


@pytest.mark.parametrize("number", "12345678")
def test_each_rule_is_marked_where_the_index_says(number):
    assert f"Rule {number}:" in (Path(poplar.__file__).parent / PLACES[number]).read_text("utf-8")


@pytest.mark.parametrize("move", Move)
@pytest.mark.parametrize("state", State)
def test_a_step_makes_only_the_moves_of_its_table(state, move):
    step, done = Step(0, None, b"", None), []
    step.state = state
    if (state, move) in MOVES:
        for _ in range(2):
            assert step.make(move, b"in", lambda: done.append(move) or b"out") == b"out"
        assert (step.state, done) == (MOVES[state, move], [move])
    with pytest.raises(ProtocolError, match="differs" if done else "cannot take"):
        step.make(move, b"other", lambda: b"")
