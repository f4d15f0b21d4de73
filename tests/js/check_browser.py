"""A page on another origin, in headless Chromium, reports to real servers over TLS."""

from collections import Counter

import pytest

from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from tests.js.harness import chromium, policy, site
from tests.server.harness import Deployment

QUERY = new_query(threshold=Threshold.parse(2), by=("country:2",))
WORKER = """
import { Client } from "/poplar.min.js";
onmessage = ({ data: [task, token, value] }) =>
  new Client(task, { token }).submit(value).then(() => postMessage("stored"), postMessage);
"""
PAGES = {"/": "<!doctype html><title>Test</title>", "/worker.js": WORKER}
SUBMIT = """async ([task, options, said]) => {
  const { Client } = await import("/poplar.min.js");
  const client = new Client(task, options);
  try {
    await Promise.all(said.map(([value, by]) => client.submit(value, { by })));
  } catch (error) {
    return { ...error, message: error.message };
  }
}"""
IN_A_WORKER = """(message) => new Promise((resolve, reject) => {
  const worker = new Worker("/worker.js", { type: "module" });
  worker.onmessage = (event) => resolve(event.data);
  worker.onerror = reject;
  worker.postMessage(message);
})"""


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("live"), QUERY, min_batch=5, upload_token=True) as made:
        yield made.start()


@pytest.fixture(scope="module")
def browser(live, tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile"), live) as context:
        yield context


@pytest.fixture
def task(live):
    return (live.files / "task.toml").read_text()


@pytest.fixture
def page(live, browser):
    with site(PAGES, {"Content-Security-Policy": policy(live)}) as origin:
        page = browser.new_page()
        page.goto(origin)
        yield page


def test_a_page_and_its_worker_report_and_the_collection_is_exact(live, task, page):
    said = Counter({("a.example", "DE"): 4, ("a.example", "FR"): 2, ("\U0001f333\1", "JP"): 3})
    said += Counter({("e\u0301", "FR"): 1, ("\u00e9", "FR"): 1, ("rare", "DE"): 1})
    reports = [(value, {"country": country}) for value, country in said.elements()]
    token = live.sender.token
    assert page.evaluate(SUBMIT, [task, {"token": token}, reports]) is None
    assert page.evaluate(IN_A_WORKER, [task, token, "a.example"]) == "stored"

    result = live.collect()
    assert (result.reports, result.rejected) == (13, 0)
    assert result.counts == {"a.example": 7, "\U0001f333\1": 3, "\u00e9": 2}
    assert {part.value: part.count for part in result.hits[0].parts} == {"DE": 4, "FR": 2}


def test_a_page_can_read_a_refusal(task, page):
    error = page.evaluate(SUBMIT, [task, {"token": "wrong"}, [("a", {})]])
    assert (error["name"], error["status"]) == ("RefusedError", 401)
    assert "the upload token, and the one given is wrong" in error["message"]


def test_a_page_can_read_the_clock_and_nothing_but_the_keys(live, page):
    ask = "url => fetch(url).then((answer) => answer.headers.get('Date'), (error) => error.name)"
    assert page.evaluate(ask, f"{live.task.helper}/hpke_config").endswith(" GMT")
    assert page.evaluate(ask, f"{live.task.leader}/metrics") == "TypeError"


@pytest.mark.parametrize("lacks", ["'wasm-unsafe-eval'", "https://"])
def test_a_policy_that_is_too_strict_is_named_as_the_cause(live, browser, task, lacks):
    strict = " ".join(word for word in policy(live).split() if not word.startswith(lacks))
    with site(
        PAGES, {"Content-Security-Policy": strict.replace(" connect", "; connect")}
    ) as origin:
        page = browser.new_page()
        page.goto(origin)
        error = page.evaluate(SUBMIT, [task, {"timeout": 0}, [("a", {})]])
    assert "Content-Security-Policy" in error["message"]
    assert ("wasm-unsafe-eval" in error["message"]) == ("wasm" in lacks)
