"""HTTP servers on loopback whose answers a test writes, for testing the parties that call them."""

import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np

from poplar import AggParam, Poplar1
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Vote
from poplar.task import dap, files, hpke
from poplar.task.dap import ReportError


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    body: bytes


@dataclass
class Answer:
    status: int = 200
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


class Server:
    """Gives the answers in `script`, then those of `default`. None closes the connection.

    A body over `body_limit` is not read: it gets `too_large`, and its connection is closed. The
    server's clock is `skew` seconds ahead.
    """

    def __init__(
        self,
        default: Callable[[Request], Answer | None] = lambda _: Answer(),
        tls: ssl.SSLContext | None = None,
    ):
        self.default = default
        self.script: list[Answer | None] = []
        self.requests: list[Request] = []
        self.body_limit = float("inf")
        self.too_large: Answer | None = Answer(413, b"<html>")
        self.turned_away = self.skew = 0
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                size = int(self.headers.get("Content-Length", 0))
                if size > outer.body_limit:
                    outer.turned_away += 1
                    answer = outer.too_large
                else:
                    request = Request(self.command, self.path, self.headers, self.rfile.read(size))
                    outer.requests.append(request)
                    answer = outer.script.pop(0) if outer.script else outer.default(request)
                if answer is not None:
                    self.send_response(answer.status)
                    headers = {"Content-Length": str(len(answer.body)), **answer.headers}
                    for name, value in headers.items():
                        self.send_header(name, value)
                    self.end_headers()
                    self.wfile.write(answer.body)

            do_POST = do_GET

            def date_time_string(self):
                return super().date_time_string(time.time() + outer.skew)

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *exc):
        self._server.shutdown()
        self._server.server_close()


@contextmanager
def raw_server(serve: Callable[[socket.socket], object]):
    """The address of a server that hands each connection to `serve`, and then leaves it open."""
    connections = []

    def handle(connection):
        with suppress(OSError):
            serve(connection)

    def accept():
        with suppress(OSError):
            while True:
                connections.append(listener.accept()[0])
                threading.Thread(target=handle, args=connections[-1:], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 15)
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}"
        finally:
            for each in (listener, *connections):
                with each, suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)


class Pair:
    """A task whose leader keeps reports in memory, and whose helper only serves its key.

    `after_storing` may replace the answer to an upload, for instance by None to lose it.
    """

    def __init__(self, directory: Path, max_bytes: int = 3, query=None, **settings):
        self.keys = [hpke.KeyPair.generate(), hpke.KeyPair.generate()]
        self.leader, self.helper = Server(self._lead), Server(lambda _: self._config(1))
        query = query or make_query(threshold=Threshold.parse(1), max_bytes=max_bytes)
        self.task = files.create(
            directory, leader=self.leader.url, helper=self.helper.url, query=query, **settings
        )
        self.path = directory / "task.toml"
        self.stored: dict[bytes, tuple[dap.Report, memoryview]] = {}
        self.after_storing: Callable[[Answer], Answer | None] = lambda answer: answer

    def __enter__(self):
        self.leader.__enter__()
        self.helper.__enter__()
        return self

    def __exit__(self, *exc):
        self.leader.__exit__()
        self.helper.__exit__()

    @property
    def uploads(self) -> list[Request]:
        return [request for request in self.leader.requests if request.method == "POST"]

    def _config(self, agg_id: int) -> Answer:
        return Answer(body=dap.encode_configs([self.keys[agg_id].config]))

    def _lead(self, request: Request) -> Answer | None:
        if request.path == "/hpke_config":
            return self._config(0)
        assert request.path == f"/tasks/{self.task.name}/reports"
        errors = []
        for report in dap.decode_reports(request.body):
            now = time.time() + self.leader.skew
            share = hpke.open_share(self.task, self.keys[0], 0, report.share(0), now)
            if isinstance(share, ReportError):
                errors.append((report.metadata.id, share))
            elif self.stored.setdefault(report.metadata.id, (report, share))[0] is not report:
                errors.append((report.metadata.id, ReportError.REPORT_REPLAYED))
        return self.after_storing(Answer(body=dap.encode_errors(errors)))

    def count(self, *values: Vote) -> list[int]:
        """Verify the stored reports as both aggregators, and count these votes in them."""
        vdaf, ctx, key = Poplar1(self.task.scheme.bits), self.task.ctx, bytes(32)
        leaves = [row.tobytes() for row in self.task.query.measure(values)[0]]
        param = AggParam(self.task.scheme.bits - 1, sorted(leaves))
        totals = np.zeros(len(leaves), int)
        for nonce, (report, first) in self.stored.items():
            second = hpke.open_share(self.task, self.keys[1], 1, report.share(1), time.time())
            public = bytes(report.public_share)
            steps = [
                vdaf.verify_init(key, ctx, agg_id, param, nonce, public, bytes(share))
                for agg_id, share in enumerate((first, second))
            ]
            for _ in range(2):
                message = vdaf.verifier_shares_to_message(ctx, param, [s for _, s in steps])
                steps = [vdaf.verify_next(ctx, state, message) for state, _ in steps]
            totals += vdaf.unshard(param, steps, 1)
        return [int(totals[param.prefixes.index(leaf)]) for leaf in leaves]
