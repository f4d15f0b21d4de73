"""A task that the release made, and two servers of either version, on loopback.

Only commands and documented routes are used, so nothing here depends on how either is built.
"""

import http.client
import json
import socket
import ssl
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import psutil
import trustme

from tests.conftest import dismiss
from tests.release.versions import PATIENCE, finish

HOST = "127.0.0.1"
ROLES = ("leader", "helper")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def counts(result):
    return {row["value"]: row["count"] for row in result["results"]}


class Exchange(NamedTuple):
    """A request of the leader, and the helper's answer."""

    path: str
    request: bytes
    status: int
    answer: bytes


class Relay(ThreadingHTTPServer):
    """Stands before the helper. `change(exchange)` gives the answer's body, or None to lose it."""

    def __init__(self, helper_port):
        super().__init__((HOST, 0), _RelayHandler)
        self.helper_port = helper_port
        self.change = self.unchanged
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    @staticmethod
    def unchanged(exchange):
        return exchange.answer


class _RelayHandler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def relay(self):
        helper = http.client.HTTPConnection(HOST, self.server.helper_port, timeout=PATIENCE)
        # A server that is away closes the connection, and the relay passes that on.
        with suppress(OSError, http.client.HTTPException), ExitStack() as stack:
            stack.callback(helper.close)
            size = int(self.headers.get("Content-Length", 0))
            if len(request := self.rfile.read(size)) < size:
                return
            helper.request(self.command, self.path, request, dict(self.headers))
            response = helper.getresponse()
            body = self.server.change(
                Exchange(self.path, request, response.status, response.read())
            )
            if body is not None:
                self.send_response(response.status)
                for name, value in response.getheaders():
                    if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                        self.send_header(name, value)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

    do_GET = do_POST = do_PUT = relay

    def log_message(self, *_):
        pass


class Deployment(ExitStack):
    """`flags` go to the release's `task create`. The links use TLS, unless there is a relay."""

    def __init__(self, folder, release, flags, *, relay=False):
        super().__init__()
        self.folder, self.servers = folder, {}
        self.task, self.collector = folder / "task/task.toml", folder / "task/collector.toml"
        self._ports = {role: self._free_port() for role in ROLES}
        public_ports, self._context, self._tls_flags = dict(self._ports), None, []
        flags = flags.split()
        if relay:
            self.relay = self.enter_context(Relay(self._ports["helper"]))
            self.callback(self.relay.shutdown)
            public_ports["helper"] = self.relay.server_port
        else:
            authority, ca, pem = trustme.CA(), folder / "ca.pem", folder / "server.pem"
            authority.cert_pem.write_to_path(ca)
            authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(pem)
            self._context = ssl.create_default_context(cafile=ca)
            self._tls_flags = ["--tls-cert", pem, "--tls-key", pem]
            flags += ["--ca", ca]
        self._scheme = "http" if relay else "https"
        urls = [f"--{role}={self._scheme}://{HOST}:{public_ports[role]}" for role in ROLES]
        release.run("task", "create", "task", *urls, *flags, cwd=folder)

    def __exit__(self, kind, *details):
        for server in self.servers.values():
            dismiss(server)
        if kind:
            for log in self.folder.glob("*.log"):
                print(f"--- {log.name}\n{log.read_text()[-3000:]}")
        return super().__exit__(kind, *details)

    def _free_port(self):
        """A port that, on Linux, nobody else is given while a server restarts."""
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((HOST, 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        return port

    def serve(self, **versions):
        """Start these roles in these versions, each in place of the server that had the role."""
        for role, version in versions.items():
            self.kill(role)
            with (self.folder / f"{role}.log").open("a") as log:
                self.servers[role] = version.start(
                    *("serve", self.folder / f"task/{role}.toml", "--data", self.folder / role),
                    *("--listen", f"{HOST}:{self._ports[role]}", *self._tls_flags),
                    stdout=log,
                    stderr=log,
                )
        for role, version in versions.items():
            until(lambda role=role: self._is_ready(role))
            if sys.platform == "linux":
                mapped = psutil.Process(self.servers[role].pid).memory_maps()
                cores = {
                    Path(part.path).parent for part in mapped if "/crypto/_native" in part.path
                }
                assert cores == {version.home / "poplar/crypto"}

    def kill(self, role):
        if server := self.servers.pop(role, None):
            server.kill()
            server.wait()

    def _is_ready(self, role):
        assert self.servers[role].poll() is None, f"the {role} has stopped"
        try:
            self.ask(role, "/healthz")
        except OSError:
            return False
        return True

    def ask(self, role, path):
        """The body of a server's answer to a GET."""
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=self._context)
        )
        url = f"{self._scheme}://{HOST}:{self._ports[role]}{path}"
        with opener.open(url, timeout=PATIENCE) as response:
            return response.read()

    def submit(self, version, held, *flags):
        """Report each string as often as `held` says."""
        path = self.folder / "strings.txt"
        path.write_text("".join(f"{string}\n" * times for string, times in held.items()), "utf-8")
        version.run("submit", self.task, path, "--format=lines", "--processes=1", *flags)

    def status(self, version):
        return version.json("status", self.collector)

    def start_collecting(self, version, *flags):
        process = version.start(
            "collect", self.collector, "--json", *flags, stdin=subprocess.DEVNULL
        )
        self.callback(process.communicate)
        self.callback(process.kill)
        return process

    def collect(self, version, *flags):
        return json.loads(finish(self.start_collecting(version, *flags)).stdout)
