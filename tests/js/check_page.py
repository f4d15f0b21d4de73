"""examples/failed-requests and the Reporter, in headless Chromium, with real servers over TLS."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from poplar.task.windows import LONGEST, Windows
from tests.js.harness import chromium, site
from tests.server.harness import HOST, PATIENCE, ROOT, Deployment, free_port, until

EXAMPLE = ROOT / "examples/failed-requests"
QUERY = new_query(threshold=Threshold.parse(1))
QUEUE = """() => new Promise((resolve) => {
  indexedDB.open("poplar").onsuccess = ({ target: { result: database } }) => {
    database.transaction("queues").objectStore("queues").getAll().onsuccess = ({ target }) => {
      database.close();
      resolve(JSON.parse(new TextDecoder().decode(target.result[0][1].subarray(9))));
    };
  };
})"""
RECORD = """export async function record(task, value, times) {
  const { Reporter } = await import("/poplar.min.js");
  const reporter = new Reporter(task);
  for (let n = 0; n < times; n++) {
    reporter.record(value);
    if (!(await reporter.flush(240))) return false;
  }
  return true;
}
onmessage = async ({ data }) => postMessage(await record(...data));"""
START = """(given) => {
  const worker = new Worker("/record.js", { type: "module" });
  worker.postMessage(given);
  const inWorker = new Promise((resolve) => { worker.onmessage = ({ data }) => resolve(data); });
  window.done = Promise.all([inWorker, import("/record.js").then((own) => own.record(...given))]);
}"""


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("live"), QUERY, min_batch=2) as made:
        yield made


@pytest.fixture(scope="module")
def browser(live, tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile"), live) as context:
        yield context


def visit(page, host, outcome):
    page.get_by_label("Address").fill(f"http://{host}/a/private/path")
    page.get_by_role("button", name="Fetch").click()
    expect(page.get_by_role("status")).to_have_text(f"{host} {outcome}.", timeout=1000 * PATIENCE)


def test_two_tabs_report_exactly_across_an_outage_and_a_reload(live, browser):
    pages = {f"/{path.name}": path.read_text() for path in EXAMPLE.iterdir()}
    pages["/task.toml"] = (live.files / "task.toml").read_text()
    with site(pages) as origin, ExitStack() as stack:
        a, b, unasked = (f"{HOST}:{free_port(stack)}" for _ in range(3))
        first, second = browser.new_page(), browser.new_page()
        first.goto(f"{origin}/index.html")
        visit(first, unasked, "failed")
        first.get_by_label("Report failed requests").check()
        second.goto(f"{origin}/index.html")
        for page, host in ((first, a), (second, a), (first, b)):
            visit(page, host, "failed")
        visit(second, origin.removeprefix("http://"), "answered")
        until(lambda: len(first.evaluate(QUEUE)["values"]) == 3)

        first.reload()
        visit(first, a, "failed")
        until(lambda: len(first.evaluate(QUEUE)["values"]) == 4)
        live.start()
        for page in (first, second):
            page.reload()
        visit(second, b, "failed")
        until(lambda: live.status()["pending"] == 5)
        until(lambda: (queue := first.evaluate(QUEUE))["values"] == queue["reports"] == [])
        first.close()
        second.close()
    result = live.collect()
    assert (result.counts, result.reports, result.rejected) == ({a: 3, b: 2}, 5, 0)


def test_tabs_and_workers_that_race_share_one_limit(live, browser):
    other = live.another("daily", QUERY, windows=Windows(LONGEST, 0), per_client=15)
    task = (other.files / "task.toml").read_text()
    for server, theirs in zip(live.servers, other.servers, strict=True):
        server.dismiss()
        server.paths += theirs.paths
    live.start()
    with site({"/": "<!doctype html>", "/record.js": RECORD}) as origin:
        tabs = [browser.new_page() for _ in range(2)]
        for tab in tabs:
            tab.goto(origin)
        for tab in tabs:
            tab.evaluate(START, [task, "a", 5])
        assert [tab.evaluate("done") for tab in tabs] == [[True, True]] * 2
    assert other.status()["pending"] == 15
