"""Real leader and helper processes with TLS on loopback, for tests and benchmarks.

    with Deployment(folder, make_query(threshold=Threshold.parse(2)), min_batch=5) as deployment:
        deployment.start()
        deployment.submit(["a"] * 5)
        assert deployment.collect().counts == {"a": 5}

`deployment.files` is the folder of task.toml and collector.toml, for the command line.
"""

import copy
import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import trustme
from prometheus_client.parser import text_string_to_metric_families

from poplar.client.fetcher import Fetcher
from poplar.client.sender import Sender
from poplar.store.data import store_folder
from poplar.task import dap, files, links
from tests.conftest import dismiss
from tests.forks.python import PYTHON

MAIN = "from poplar.cli.main import main; main()"
POPLAR = [sys.executable, "-c", MAIN]
# Makes a server's clock stand at the time when a file was modified.
CLOCK = "import os, time; time.time = lambda: os.stat({path!r}).st_mtime"
ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
PATIENCE = 240  # seconds; only a failing test waits that long, and a busy machine never does


def until(condition, seconds=PATIENCE, pause=0.01):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return value


def free_port(stack):
    """A port that, on Linux, nobody else is given until the stack closes, across restarts too."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind((HOST, 0))
    port = holder.getsockname()[1]
    if sys.platform != "linux":
        holder.close()
    return port


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


class Server:
    """One `poplar serve`. It listens on `port`, and the task names `public_port`.

    `flags` go after the command, `wrapper` before it, and `env` replaces its environment. `code`
    is the Python that it runs.
    """

    def __init__(self, deployment, role, port, public_port):
        self.deployment, self.role, self.port, self.public_port = (
            deployment,
            role,
            port,
            public_port,
        )
        self.data = deployment.folder / f"{role}-data"
        self.log_path = deployment.folder / f"{role}.log"
        self.paths = [deployment.files / f"{role}.toml"]
        self.pem = deployment.pem  # None for plain HTTP, behind a proxy that does the TLS
        self.flags, self.wrapper, self.env = [], [], None
        self.code, self.process = MAIN, None

    @cached_property
    def config(self):
        return files.load_aggregator(self.deployment.files / f"{self.role}.toml")

    @property
    def store(self):
        """The task's folder within the data folder."""
        return store_folder(self.data, self.deployment.task.id)

    def arguments(self):
        options = ["--data", self.data, "--listen", f"{HOST}:{self.port}"]
        options += (
            ["--tls-cert", self.pem, "--tls-key", self.pem] if self.pem else ["--behind-proxy"]
        )
        return list(map(str, ["serve", *self.paths, *options, *self.flags]))

    def command(self):
        return [*map(str, self.wrapper), sys.executable, "-c", self.code, *self.arguments()]

    def launch(self):
        assert self.process is None or self.process.poll() is not None
        with self.log_path.open("ab") as log:
            options = {"stdout": log, "stderr": log, "cwd": ROOT, "env": self.env}
            if self.wrapper or self.env:
                self.process = subprocess.Popen(self.command(), **options)
            else:
                self.process = PYTHON.start(self.code, *self.arguments(), **options)

    def ready(self):
        def answers():
            assert self.process.poll() is None, self.log()
            try:
                return self.request("GET", "/healthz").status == 200
            except OSError:
                return False

        until(answers)

    def start(self):
        self.launch()
        self.ready()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def dismiss(self):
        if self.process:
            dismiss(self.process)

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def log(self):
        return self.log_path.read_text()

    def shares(self):
        """The files that hold shares."""
        return sorted([*self.store.glob("shares/*"), *self.store.glob("outbox/*")])

    def connect(self, timeout=PATIENCE):
        if self.pem is None:
            return http.client.HTTPConnection(HOST, self.port, timeout=timeout)
        context = self.deployment.client_context
        return http.client.HTTPSConnection(HOST, self.port, context=context, timeout=timeout)

    def request(self, method, path, body=None, token=None, headers=()):
        """One request, past any proxy. A path without a leading slash is under the task."""
        if not path.startswith("/"):
            path = f"{self.deployment.base}/tasks/{self.deployment.task.name}/{path}"
        headers = dict(headers) | ({"Authorization": f"Bearer {token}"} if token else {})
        connection = self.connect()
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())
        finally:
            connection.close()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.request("GET", "/metrics").body.decode())
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )


class Deployment:
    """A new task and its two servers, not yet started. `settings` go to `files.create`.

    For a role in `proxied`, the caller puts a proxy on `public_port`. `base` is the URLs' path.
    """

    def __init__(self, folder, query, *, proxied=(), base="", **settings):
        self.folder, self.files, self.base = Path(folder), Path(folder) / "task", base
        self.folder.mkdir(parents=True, exist_ok=True)
        self.stack = ExitStack()
        self.authority = authority = trustme.CA()
        self.pem = self.folder / "server.pem"
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(self.pem)
        self.servers = []
        for role in ("leader", "helper"):
            port = free_port(self.stack)
            public_port = free_port(self.stack) if role in proxied else port
            self.servers.append(Server(self, role, port, public_port))
            self.stack.callback(self.servers[-1].dismiss)
        self.leader, self.helper = self.servers
        self._create(query, settings)

    def another(self, name, query, **settings):
        """A further task on the same two servers, which serve it once it is in their `paths`."""
        other = copy.copy(self)
        other.files, other.servers = self.folder / name, []
        for server in self.servers:
            other.servers.append(Server(other, server.role, server.port, server.public_port))
        other.leader, other.helper = other.servers
        other._create(query, settings)
        return other

    def _create(self, query, settings):
        urls = {s.role: f"https://{HOST}:{s.public_port}{self.base}" for s in self.servers}
        ca = self.authority.cert_pem.bytes().decode()
        self.task = files.create(self.files, query=query, ca=ca, **urls, **settings)
        self.client_context = links.client_context(ca)
        public = files.load_task(self.files / "task.toml")
        self.sender = Sender(public, next(iter(self.leader.config.upload_tokens), None), PATIENCE)
        self.collector = Fetcher(files.load_collector(self.files / "collector.toml"), PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stack.close()

    def server_context(self) -> ssl.SSLContext:
        return links.server_context(self.pem, self.pem)

    def set_clock(self, now):
        """Stop the servers' clocks at that POSIX time. The first call comes before they start."""
        path = self.folder / "clock"
        if not path.exists():
            path.touch()
            for server in self.servers:
                server.code = f"{CLOCK.format(path=str(path))}\n{server.code}"
        os.utime(path, (now, now))

    def start(self):
        for server in self.servers:
            server.launch()
        for server in self.servers:
            server.ready()
        return self

    def submit(self, values):
        values = list(values)
        for start in range(0, len(values), self.sender.chunk):
            self.sender.send(values[start : start + self.sender.chunk])

    def upload(self, body):
        """Post bytes to the reports resource, once."""
        headers = {"Content-Type": dap.UPLOAD_TYPE}
        return self.leader.request("POST", "reports", body, self.sender.token, headers)

    def ask(self, method, path):
        """One request as the collector."""
        return self.leader.request(method, path, token=self.leader.config.collector_token)

    def status(self):
        return self.ask("GET", "status").json()

    def settle(self, seconds=PATIENCE):
        """Wait until the helper has every report."""
        until(lambda: not self.status()["unforwarded"], seconds, pause=0.1)

    def run(self, command, *flags):
        """A collector's command, as a user types it."""
        return PYTHON.run(MAIN, command, self.files / "collector.toml", *flags, timeout=PATIENCE)

    def collect(self, progress=lambda batch: None, **wishes):
        batch_id, result = self.collector.collect(None, progress, **wishes)
        self.collector.acknowledge(batch_id)
        return result
