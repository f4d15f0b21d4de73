"""The seeded fault test: kills and bad networks at every kind of message of a batch's life."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from tests.server.harness import Deployment
from tests.server.proxy import Proxy

SEED = 20
QUERY = make_query(threshold=Threshold.parse(6), max_bytes=2)
# The two steps of a level are "sketch" and "check". "last" is the message that ends the batch.
PLACES = ("reports", "shares", "batches", "sketch", "check", "last", "collections")


class Chaos:
    """Plays each fault once at each place, in a seeded order, and checks every repeated answer."""

    def __init__(self, deployment):
        self.deployment = deployment
        self.draw = random.Random(SEED)
        self.played, self.late, self.steps, self.answers = [], [], [], {}
        self.lock = threading.Lock()
        self.plan = {}
        # Those that lose the answer come first, so that a message sent only once meets them all.
        losing = ["drop_request", "drop_answer", "kill_sender", "kill_during", "kill_after"]
        for place in PLACES:
            faults = self.draw.sample(losing, len(losing))
            if place in ("reports", "collections"):
                faults.remove("kill_sender")  # a client or collector that dies just sees no answer
            if place in ("sketch", "check"):
                faults += ["kill_both", "kill_sender_during"]
            self.plan[place] = [*faults, "arrive_late", "repeat", "delay"]

    def place(self, message):
        if message.kind != "steps":
            return message.kind
        if message.body not in self.steps:
            self.steps.append(message.body)
        step = self.steps.index(message.body)
        return "last" if step == 2 * QUERY.scheme.bits else ("sketch", "check")[step % 2]

    def __call__(self, message):
        if message.method == "GET":
            return message.deliver()
        with self.lock:
            place = self.place(message)
            spread = {"sketch": 0.6, "check": 0.6}.get(place, 1)
            if self.plan.get(place) and self.draw.random() < spread:
                fault = self.plan[place].pop(0)
                self.played.append((place, fault))
                return getattr(self, fault)(message)
            if self.late and self.draw.random() < 0.2:
                self.late.pop(0).deliver()
        return self.deliver(message)

    def deliver(self, message):
        response = message.deliver()
        if response and response.status == 200 and message.kind in ("batches", "steps"):
            self.answers.setdefault((message.path, message.body), set()).add(response.body)
        return response

    def restart(self, *servers):
        for server in servers:
            server.kill()
        for server in servers:
            server.launch()
        for server in servers:
            server.ready()

    def restart_during(self, message, *servers):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self.deliver, message)
            time.sleep(self.draw.uniform(0.001, 0.008))
            self.restart(*servers)

    def drop_request(self, message):
        return None

    def drop_answer(self, message):
        self.deliver(message)

    def kill_sender(self, message):
        self.deliver(message)
        self.restart(self.deployment.leader)

    def kill_sender_during(self, message):
        self.restart_during(message, self.deployment.leader)

    def kill_during(self, message):
        self.restart_during(message, message.server)

    def kill_after(self, message):
        self.deliver(message)
        self.restart(message.server)

    def kill_both(self, message):
        self.restart_during(message, *self.deployment.servers)

    def arrive_late(self, message):
        if message.kind == "collections":  # after its batch, this would rightly start another
            return self.drop_answer(message)
        self.late.append(message)
        return None

    def repeat(self, message):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(self.deliver, [message] * 3))

    def delay(self, message):
        time.sleep(self.draw.uniform(0.05, 0.3))
        return self.deliver(message)


def test_no_report_is_lost_or_counted_twice_whatever_fails(tmp_path, monkeypatch):
    draw = random.Random(SEED)
    words = ["aa", "ab", "b", "", "zz", "é", "q", "r"]
    values = draw.choices(words, [8, 6, 4, 3, 2, 1, 1, 1], k=120)
    monkeypatch.setattr("poplar.task.links.backoff", lambda: iter(lambda: 0.02, None))
    with Deployment(tmp_path, QUERY, proxied=["leader", "helper"]) as deployment:
        chaos = Chaos(deployment)
        for server in deployment.servers:
            Proxy(server, chaos)
        deployment.start()
        for start in range(0, len(values), 10):
            deployment.submit(values[start : start + 10])

        def hurry(_):  # as a new collector would; it spares us the leader's back-off
            with suppress(OSError, HTTPException):
                deployment.ask("POST", "collections")

        with ThreadPoolExecutor(1) as pool:
            collecting = pool.submit(deployment.collector.collect, None, lambda _: None)
            while not collecting.done():
                hurry(time.sleep(0.05))
        _, result = collecting.result()

        assert result.counts == {v: n for v, n in Counter(values).items() if n >= 6}
        assert (result.reports, result.rejected) == (len(values), 0)
        assert not any(chaos.plan.values()) and len(chaos.played) >= 50
        assert {len(bodies) for bodies in chaos.answers.values()} == {1}
        # No restart made the leader send a step in a second form.
        assert len(chaos.steps) == 2 * QUERY.scheme.bits + 1

        deployment.collector.acknowledge(1)
        for message in chaos.late:
            message.deliver()
        deployment.submit(["b"] * 100)
        assert deployment.collect().counts == {"b": 100}
        assert deployment.leader.shares() == deployment.helper.shares() == []
        assert "Traceback" not in deployment.leader.log() + deployment.helper.log()
