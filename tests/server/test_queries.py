"""Each kind of query over two real servers, both of which are killed on the way."""

from collections import Counter, defaultdict

import pytest

from poplar.privacy.calibration import Privacy
from poplar.protocol.messages import Message, Type
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.server import exchange
from tests.server.harness import Deployment
from tests.server.proxy import Proxy

LETTERS = {"a": 500, "b": 20}
LONG = {"long " * 8: 500, "rare": 20}
NOISE = Privacy(8.0, 1e-6)
HALF = Threshold.parse("50%")
CODED = {"threshold": HALF, "max_bytes": 40, "long_strings": "coded", "stride": 4}

# A query, its reports, and the steps at which both servers die. The payload search opens in step
# 96, and the coded one reaches its symbols in step 64.
KINDS = {
    "stride": (make_query(threshold=HALF, max_bytes=4, stride=3), LETTERS, [5]),
    "gaussian": (make_query(threshold=HALF, max_bytes=1, privacy=NOISE), LETTERS, [3]),
    "laplace": (
        make_query(threshold=HALF, max_bytes=1, stride=4, privacy=Privacy(30.0, 1e-6, "laplace")),
        LETTERS,
        [1],
    ),
    "histogram": (make_query(candidates=("a", "z")), LETTERS, [0]),
    "noisy histogram": (make_query(candidates=tuple("acdefghijklm"), privacy=NOISE), LETTERS, [0]),
    "payload": (
        make_query(threshold=HALF, max_bytes=99, long_strings="payload", stride=4),
        LONG,
        [96],
    ),
    "coded": (make_query(**CODED), LONG, [66]),
    "noisy coded": (make_query(**CODED, privacy=Privacy(200.0, 1e-6)), LONG, [66]),
}


class Crashes:
    """Kills both servers as each one's share of a step goes out, and loses the answer.

    The helper's share is in its answer to VERIFY, or to an opening's BEGIN. The leader's follows in
    the next BEGIN. Before the leader is back, the helper is also tried with a changed message.
    """

    def __init__(self, deployment, steps):
        self.deployment = deployment
        opens = deployment.task.query.long_strings == "payload"
        self.plan = {(step, Type.BEGIN if opens else Type.VERIFY) for step in steps}
        self.plan |= {(step + 1, Type.BEGIN) for step in steps}
        self.said, self.repeats, self.refusals = defaultdict(set), Counter(), []

    def __call__(self, message):
        response = message.deliver()
        if message.kind != "steps" or response is None:
            return response
        request = Message.decode(message.body)
        place = request.step, request.type
        self.said[place].add((message.body, response.body.lstrip(exchange.WORKING)))
        self.repeats[place] += 1
        if place not in self.plan or self.repeats[place] > 1:
            return response
        leader, helper = self.deployment.servers
        leader.kill()
        helper.kill()
        helper.start()
        changed = request._replace(back=bytes([request.back[0] ^ 1]) + request.back[1:])
        self.refusals.append(message._replace(body=changed.encode()).deliver().body)
        leader.launch()
        return None


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_crash_both_send_the_same_shares_and_the_result_stands(tmp_path, kind):
    query, tally, steps = KINDS[kind]
    with Deployment(tmp_path, query, proxied=["helper"]) as deployment:
        deployment.leader.flags = ["--threads", 2]
        deployment.helper.flags = ["--memory", "1KB"]
        Proxy(deployment.helper, crashes := Crashes(deployment, steps))
        deployment.start().submit(Counter(tally).elements())
        result = deployment.collect()
        assert deployment.leader.shares() == deployment.helper.shares() == []

    assert all(crashes.repeats[place] >= 2 for place in crashes.plan)
    assert {len(forms) for forms in crashes.said.values()} == {1}
    assert [exchange.STEP_MISMATCH.encode() in body for body in crashes.refusals] == [True, True]
    expected = {value: tally.get(value, 0) for value in query.candidates or list(tally)[:1]}
    error = result.guarantee["error"] if query.privacy else 0
    assert result.counts.keys() == expected.keys()
    assert all(abs(result.counts[value] - count) <= error for value, count in expected.items())
    assert (result.reports, result.rejected) == (520, 0)
