"""An HTTPS server on a role's public port, for losing, repeating and changing messages."""

import http.client
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from poplar.task.links import CHECKSUM_HEADER, checksum
from tests.server.harness import HOST, Response, Server


class Message(NamedTuple):
    server: Server
    method: str
    path: str
    headers: dict[str, str]
    body: bytes

    @property
    def kind(self):
        """The last word of the route: reports, shares, batches, steps, abort, collections..."""
        words = self.path.partition("?")[0].split("/")
        return words[-2] if words[-1].isdigit() else words[-1]

    @property
    def checked_headers(self):
        """With the checksum of the body, as the sender had it."""
        return self.headers | {CHECKSUM_HEADER: checksum(self.body)}

    def deliver(self):
        """The real server's response, or None if it gave none."""
        headers = self.headers | {"Content-Length": str(len(self.body))}
        try:
            return self.server.request(self.method, self.path, self.body, headers=headers)
        except (OSError, http.client.HTTPException):
            return None


def reply(body, status=200):
    return Response(status, {}, body)


class Proxy:
    """Each request goes to `rule`, on a thread of its own. With no Response, the line goes dead."""

    def __init__(self, server, rule=Message.deliver):
        self.rule = rule
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self):
                with suppress(OSError):
                    super().handle()

            def relay(self):
                size = int(self.headers.get("Content-Length", 0))
                body = self.rfile.read(size)
                # A liar would send the right checksum, and one that is left out is not checked.
                del self.headers[CHECKSUM_HEADER]
                message = Message(server, self.command, self.path, dict(self.headers), body)
                response = proxy.rule(message) if len(body) == size else None
                if response is None:
                    self.close_connection = True
                    return
                self.send_response(response.status)
                self.send_header("Content-Length", str(len(response.body)))
                self.end_headers()
                self.wfile.write(response.body)

            do_GET = do_POST = do_PUT = relay

            def log_message(self, *_):
                pass

        listener = ThreadingHTTPServer((HOST, server.public_port), Handler)
        listener.socket = server.deployment.server_context().wrap_socket(
            listener.socket, server_side=True, do_handshake_on_connect=False
        )
        threading.Thread(target=listener.serve_forever, args=(0.05,), daemon=True).start()
        server.deployment.stack.callback(listener.server_close)
        server.deployment.stack.callback(listener.shutdown)
