"""Stores that earlier releases wrote must stay readable.

`stores/N` is a pair of data folders of format N, as SIGKILL left them: one batch done, one half-way
down the tree, and reports waiting, some not yet forwarded. Its keys protect nothing. For a new
format, add a folder with `python -m tests.store.test_formats`, and never change an old one.
"""

import json
import shutil
import tempfile
import threading
from contextlib import ExitStack, closing
from dataclasses import astuple
from pathlib import Path

import pytest

from poplar.protocol.roles import Helper, Leader
from poplar.queries.kinds import make_query
from poplar.queries.result import Result
from poplar.queries.threshold import Threshold
from poplar.server.service import Service, Shared
from poplar.server.workers import LocalWorkers
from poplar.store.data import DataFolder
from poplar.store.database import FORMAT
from poplar.store.owner import ROLES
from poplar.task.files import load_aggregator
from poplar.task.opening import Accepted, encode_forward
from tests.server.harness import Deployment
from tests.server.proxy import Proxy

STORES = Path(__file__).parent / "stores"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_store_of_each_format_opens_and_its_collection_goes_on(tmp_path, monkeypatch, version):
    # The sample's reports must not be too early, whatever this machine takes the date for.
    monkeypatch.setattr("poplar.task.hpke.CLOCK_SKEW", float("inf"))
    folder = shutil.copytree(STORES / str(version), tmp_path / "copy")
    with ExitStack() as stack:
        services = []
        for name, role in zip(ROLES, (Leader, Helper), strict=True):
            config = load_aggregator(folder / f"{name}.toml")
            data = stack.enter_context(closing(DataFolder(folder / name)))
            store = stack.enter_context(closing(data.open(config.task, config.agg_id)))
            shared = Shared(LocalWorkers(1, None), data.keys)
            services.append(stack.enter_context(closing(Service(config, store, shared, role))))
        ours, theirs = (service.store for service in services)
        assert Result.from_dict(json.loads(ours.result(ours.batches[1]))).counts == {"a": 2}
        assert astuple(ours.account) == (11, 3, 0, 0, 8, 0)
        assert theirs.any_used([ours.labels(0, 1)[:16]])

        leader, helper = (service.resume(service.store.current) for service in services)
        assert leader.level > 0
        while (request := leader.request()) is not None:
            leader.work()
            leader.receive(helper.respond(request))
        assert {hit.value: hit.count for hit in leader.outcome.hits} == {"b": 3, "c": 2}

        assert (ours.pending, theirs.pending) == (2, 0)
        body = encode_forward(*ours.outgoing(ours.forwarded, ours.count))
        opened = [report for _, report in services[1].open(body)]
        assert all(isinstance(report, Accepted) for report in opened)
        assert theirs.append(opened) == [True, True]
        assert theirs.labels(0, theirs.count) == ours.labels(0, ours.count)


def write_sample(target):
    query = make_query(threshold=Threshold.parse(2), max_bytes=1)
    with (
        tempfile.TemporaryDirectory() as folder,
        Deployment(folder, query, min_batch=3, proxied=["helper"]) as deployment,
    ):
        steps, cut = [], threading.Event()

        def cut_the_link(message):
            if message.path.endswith("/2/steps"):
                steps.append(message.deliver())
                if len(steps) == 6:
                    deployment.helper.kill()
                    cut.set()
                    return None
                return steps[-1]
            return message.deliver()

        Proxy(deployment.helper, cut_the_link)
        deployment.start().submit("aaz")
        deployment.collect()
        for server in deployment.servers:
            server.stop()  # empties the log, which keeps the sample small
        deployment.start().submit("bbbccd")
        deployment.ask("POST", "collections")
        assert cut.wait(60)
        deployment.submit("ee")
        deployment.leader.kill()
        for server in deployment.servers:
            shutil.copytree(server.data, target / server.role)
            shutil.copy(deployment.files / f"{server.role}.toml", target)


if __name__ == "__main__":
    write_sample(STORES / str(FORMAT))
