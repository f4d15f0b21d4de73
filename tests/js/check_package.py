"""The tarball of `make js`, installed outside the checkout, reports to real servers."""

import subprocess
import tomllib

import pytest
import trustme

from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.task import files
from tests.js.harness import PACKAGE, chromium, node, policy, site
from tests.server.harness import PATIENCE, ROOT, Deployment

HEAVY = {"threshold": Threshold.parse(3), "stride": 4}
TOOLS = PACKAGE / "node_modules" / ".bin"
SUBMIT = """
import { Client } from "poplar-heavy-hitters";
try {
  const client = new Client(given.task, { timeout: given.timeout });
  for (const value of given.values) await client.submit(value);
  console.log("null");
} catch (error) {
  console.log(JSON.stringify(`${error.name}: ${error.message}`));
}
"""
APPLICATION = """
import { Client, type ClientOptions, RefusedError } from "poplar-heavy-hitters";

export async function report(task: string, options: ClientOptions): Promise<string | null> {
  const client = new Client(task, options);
  try {
    for (const value of ["bundled", "bundled", "bundled"]) await client.submit(value, { by: {} });
    // @ts-expect-error
    await client.submit(5);
    return null;
  } catch (error) {
    return error instanceof RefusedError ? error.reason : String(error);
  }
}
"""


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("application")
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    tarball = PACKAGE / "dist" / f"poplar-heavy-hitters-{version}.tgz"
    (folder / "package.json").write_text('{"type": "module"}')
    run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", tarball)
    return folder


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """By name, the tasks of one pair of servers."""
    others = {
        "bundled": new_query(**HEAVY),
        "histogram": new_query(candidates=("a", "b", "c"), max_bytes=40),
        "payload": new_query(long_strings="payload", max_bytes=2000, **HEAVY),
    }
    with Deployment(tmp_path_factory.mktemp("live"), new_query(**HEAVY), min_batch=3) as first:
        tasks = {name: first.another(name, query, min_batch=3) for name, query in others.items()}
        for agg_id, server in enumerate(first.servers):
            server.paths += [task.servers[agg_id].paths[0] for task in tasks.values()]
        yield tasks | {"plain": first.start()}


def text_of(deployment):
    return (deployment.files / "task.toml").read_text()


@pytest.mark.parametrize(
    ("name", "common", "counts"),
    [
        ("plain", "a", {"a": 3}),
        ("histogram", "a", {"a": 3, "b": 1, "c": 0}),
        ("payload", "long " * 400, {"long " * 400: 3}),
    ],
    ids=["plain", "histogram", "payload"],
)
def test_node_reports_under_the_tasks_own_ca(installed, live, name, common, counts):
    given = {"task": text_of(live[name]), "values": [common] * 3 + ["b"], "timeout": PATIENCE}
    assert node(SUBMIT, given, installed) is None
    result = live[name].collect()
    assert (result.counts, result.reports, result.rejected) == (counts, 4, 0)


@pytest.mark.parametrize("role", ["leader", "helper"])
def test_node_trusts_no_other_ca_than_the_one_for_each_server(installed, live, role):
    other = trustme.CA().cert_pem.bytes().decode()
    task = f'{role}_ca = """{other}"""\n' + text_of(live["plain"])
    error = node(SUBMIT, {"task": task, "values": ["a"], "timeout": PATIENCE}, installed)
    assert error.startswith(f"ProtocolError: the certificate of the {role} ")


def test_plain_http_needs_loopback_or_the_tasks_leave(installed, tmp_path):
    urls = {"leader": "http://localhost:1", "helper": "http://helper.example"}
    files.create(tmp_path, query=new_query(**HEAVY), allow_http=True, **urls)
    task = (tmp_path / "task.toml").read_text()
    assert node(SUBMIT, {"task": task, "values": []}, installed) is None
    task = task.replace("allow_http = true", "allow_http = false")
    assert "the helper's URL is plain HTTP" in node(SUBMIT, {"task": task}, installed)


def test_commonjs_can_require_it(installed):
    script = "console.log(Object.keys(require('poplar-heavy-hitters')).includes('Client'))"
    assert run(installed, "node", "--input-type=commonjs", "--eval", script) == "true\n"


def test_its_types_check_and_a_bundler_needs_no_settings(installed, live, tmp_path):
    (installed / "application.ts").write_text(APPLICATION)
    run(installed, TOOLS / "tsc", "--strict", "--noEmit", "--module", "nodenext", "application.ts")
    bundle = run(installed, TOOLS / "esbuild", "--bundle", "--format=esm", "application.ts")

    task, pages = live["bundled"], {"/": "<!doctype html>", "/application.js": bundle}
    headers = {"Content-Security-Policy": policy(task)}
    with site(pages, headers) as origin, chromium(tmp_path, task) as browser:
        page = browser.new_page()
        page.goto(origin)
        call = "async (task) => (await import('/application.js')).report(task, {})"
        assert page.evaluate(call, text_of(task)) == "InputError: expected a string, not number"
    assert task.collect().counts == {"bundled": 3}
