"""Runs the walk-through of docs/deployment.md, with a folder for each host and loopback ports."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
from contextlib import ExitStack

import pytest
import trustme

from poplar.protocol.closing import LABEL_SIZE, Proposal
from poplar.server import exchange, intake, listener
from poplar.task import opening
from tests.protocol.parties import Pair
from tests.server.harness import HOST, PATIENCE, POPLAR, ROOT, free_port

PAGE = (ROOT / "docs" / "deployment.md").read_text()
SERVERS = ("leader.example.org", "helper.example.net")


def test_the_walk_through_gives_the_plain_count_within_the_stated_errors(tmp_path):
    blocks = re.findall(r"<!-- host: (\S+) -->\n```console\n(.*?)```", PAGE, re.DOTALL)
    assert len(blocks) == PAGE.count("```console")
    for host in dict(blocks):
        shutil.copytree(ROOT / "examples", tmp_path / host / "examples")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "roots.pem")
    env = os.environ | {"SSL_CERT_FILE": str(tmp_path / "roots.pem"), "PYTHONPATH": str(ROOT)}
    for host in SERVERS:
        issued = authority.issue_cert(HOST)
        issued.cert_chain_pems[0].write_to_path(tmp_path / host / "fullchain.pem")
        issued.private_key_pem.write_to_path(tmp_path / host / "privkey.pem")

    with ExitStack() as stack:
        addresses = {host: f"{HOST}:{free_port(stack)}" for host in SERVERS}
        servers = []
        for host, block in blocks:
            block = block.replace("0.0.0.0:8443", f"{host}:8443")
            for name, address in addresses.items():
                block = block.replace(f"{name}:8443", address)
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
                program, *words = shlex.split(command)
                here = {"cwd": tmp_path / host, "env": env, "text": True}
                if program == "scp":
                    shutil.copy(tmp_path / host / words[0], tmp_path / words[1].rstrip(":"))
                elif words[0] == "serve":
                    servers.append(subprocess.Popen([*POPLAR, *words], **here))
                    stack.callback(servers[-1].wait)
                    stack.callback(servers[-1].kill)
                else:
                    done = subprocess.run([*POPLAR, *words], capture_output=True, **here)
                    assert done.returncode == 0, done.stderr
                    assert done.stdout.startswith(shown)
        for server in servers:
            server.send_signal(signal.SIGTERM)
        assert [server.wait(PATIENCE) for server in servers] == [0, 0]

    with (ROOT / "examples" / "crash-counts.csv").open(newline="") as file:
        plain = {row["error"]: int(row["clients"]) for row in csv.DictReader(file)}
    result = json.loads(done.stdout)
    assert result["privacy"]["epsilon"] < 2
    low, high = result["privacy"]["band"]
    sure, possible = ({value for value, n in plain.items() if n >= end} for end in (high, low))
    assert sure and sure <= {row["value"] for row in result["results"]} <= possible
    assert all(abs(row["count"] - plain[row["value"]]) <= row["error"] for row in result["results"])


def test_the_stated_limits_are_the_real_ones():
    for limit, value in {
        "Body of an upload": f"{exchange.MAX_REPORTS_BODY >> 20} MiB",
        "Reports in an upload": f"{opening.MAX_REPORTS:,}",
        "Upload bodies in memory at once": f"{intake.MAX_HELD >> 20} MiB",
        "Open connections": f"{listener.MAX_CONNECTIONS:,}",
        "A pause in a body": f"{exchange.IDLE:.0f} s",
        "A body's speed": f"{exchange.MIN_RATE >> 10} KiB/s",
    }.items():
        assert f"{limit} | {value}" in PAGE


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_proxy_with_the_stated_limit_passes_every_message_to_the_helper(protocol, monkeypatch):
    stated = re.search(
        r"(\d+) bytes for each report of a batch, or (\d+) while .*? plus (\d+) for each candidate",
        " ".join(PAGE.split()),
    )
    per_report, per_candidate = int(stated[1 if protocol == 2 else 2]), int(stated[3])
    monkeypatch.setattr(Pair, "protocol", protocol)
    with Pair.of() as pair:
        pair.finish()
        candidates = max(level.candidates for level in pair["leader"].outcome.levels)
    basis = pair.size if protocol == 2 else None
    proposal = Proposal(protocol, pair.size, basis, bytes(LABEL_SIZE * pair.size)).encode()
    largest = max(map(len, [proposal, *pair.transcript[::2]]))
    assert 0 < largest - per_report * pair.size <= per_candidate * candidates
