"""Runs the built JavaScript package in Node and in headless Chromium. `make js` builds it.

    with site({"/": "<!doctype html>"}) as origin, chromium(profile, deployment) as browser:
        page = browser.new_page()
        page.goto(origin)
        page.evaluate("async () => (await import('/poplar.min.js')).Client.name")

The site is on localhost and the servers are on 127.0.0.1, so every request crosses origins.
"""

import base64
import hashlib
import json
import mimetypes
import os
import shutil
import subprocess
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import sync_playwright

from tests.server.harness import HOST, PATIENCE, ROOT

PACKAGE = ROOT / "js"
BUNDLE = PACKAGE / "lib" / "poplar.min.js"


def node(script, given=None, folder=PACKAGE):
    """Runs a module in `folder`. It finds `given` under that name, and prints JSON."""
    reading = "const given = JSON.parse((await import('node:fs')).readFileSync(0, 'utf8'));"
    command = ["node", "--input-type=module", "--eval", reading + script]
    done = subprocess.run(
        command,
        input=json.dumps(given),
        capture_output=True,
        text=True,
        cwd=folder,
        timeout=PATIENCE,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def policy(*deployments):
    """The least Content-Security-Policy under which a page can report to these servers."""
    urls = " ".join(d.task.url(agg_id) for d in deployments for agg_id in (0, 1))
    return f"default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' {urls}"


@contextmanager
def site(pages, headers=None):
    """Serves `pages`, which are texts or bytes by path, and /poplar.min.js. Yields its origin."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = self.path.partition("?")[0]
            body = BUNDLE.read_bytes() if path == "/poplar.min.js" else pages.get(path)
            self.send_response(404 if body is None else 200)
            self.send_header("Content-Type", mimetypes.guess_type(path)[0] or "text/html")
            for name, value in (headers or {}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body.encode() if isinstance(body, str) else body or b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://localhost:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def chromium(profile, *deployments):
    """Playwright's BrowserContext, which trusts these servers' keys and keeps data in `profile`."""
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "install Chromium, or give its path in CHROMIUM"
    trusted = ",".join(_key_hash(deployment.pem) for deployment in deployments)
    flags = ["--disable-gpu", "--disable-quic", f"--ignore-certificate-errors-spki-list={trusted}"]
    with sync_playwright() as playwright:
        context = playwright.chromium.launch_persistent_context(
            profile, executable_path=program, args=flags, timeout=1000 * PATIENCE
        )
        with closing(context):
            context.set_default_timeout(1000 * PATIENCE)
            yield context


def _key_hash(pem):
    key = x509.load_pem_x509_certificate(pem.read_bytes()).public_key()
    info = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(hashlib.sha256(info).digest()).decode()
