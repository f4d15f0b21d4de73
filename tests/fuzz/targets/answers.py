"""A server's JSON answers and refusals, from the wire to the terminal and the web page."""

import io
import json
import tempfile
import zlib
from contextlib import redirect_stdout, suppress
from pathlib import Path
from types import SimpleNamespace

from poplar.cli.output.forms import Output
from poplar.client.fetcher import Fetcher
from poplar.errors import PoplarError
from poplar.queries.result import Result
from poplar.server.link import Link
from poplar.task.dap import Problem
from poplar.task.files import load_aggregator
from poplar.task.task import CollectorConfig
from tests.fuzz.support import Input
from tests.fuzz.targets.task import SAMPLE

CONFIG = CollectorConfig(load_aggregator(SAMPLE).task, "token")
WORDS = [
    *(b"0", b"-1", b"1", b"0.5", b"1e308", b"1e999", b"NaN", b"9" * 400, b"-" + b"9" * 30),
    *(b"null", b"true", b"false", b"[]", b"[1]", b"{}", b'""', b"[" * 1500, b'"done"'),
    *(b'"\\ud800"', b'"\\u001b[2J"', b'"<script>"', b'"=1"', b'"\\u009b"', b'"coded"'),
]


class Waiting(Exception):
    """The batch has not ended, so the collector would ask again."""


def wait(batch):
    if not batch.ended:
        raise Waiting


def answered_with(body):
    collector = Fetcher.__new__(Fetcher)
    collector.task, collector._timeout, collector._waiting = CONFIG.task, 0, None
    collector._leader = SimpleNamespace(
        name="the leader", request=lambda *_, parse, **__: parse(body)
    )
    return collector


def status(body):
    with suppress(PoplarError):
        answer = answered_with(body).status()
        texts = [answer.helper_error, *(t for b in answer.batches for t in (b.state, b.error))]
        assert "".join(filter(None, texts)).isprintable()


def collection(body):
    """A result that is accepted can be shown in every form, and its text stays text."""
    try:
        _, result = answered_with(body).collect(None, wait)
    except Waiting:
        return
    except PoplarError as error:
        assert str(error).isprintable()
        return
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert Result.from_dict(document).to_dict() == document
    screen = io.TextIOWrapper(io.BytesIO(), "utf-8")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(screen):
        html = Path(folder, "result.html")
        for output in (Output(html=html), Output(csv=True), Output(json=True)):
            output.show(result)
        assert b"<script" not in html.read_bytes()
    screen.seek(0)
    assert not {"\x1b", "\x9b"} & set(screen.read())


def refusal(body):
    problem = Problem.decode(400, body)
    assert problem.detail and (problem.detail + problem.type).isprintable()
    assert Problem.decode(400, problem.encode()).args == problem.args


def helper_answer(body):
    with suppress(PoplarError):
        link = Link.__new__(Link)
        link.name = "the helper"
        answer = link._unwrap([body[:3], body[3:]] if body else [])
        assert body in (b"\1" + answer, b"\3" + zlib.crc32(answer).to_bytes(4) + answer)


def check(data):
    data = Input(data)
    data.pick((status, collection, refusal, helper_answer))(data.rest())


def seeds():
    batch = {"id": 1, "state": "done", "reports": 9, "level": 7, "progress": 1.0}
    batch |= {"stalled": False, "error": None}
    state = {"pending": 1, "unforwarded": 0, "min_batch": 3, "helper_error": "x"}
    yield b"\0" + json.dumps(state | {"batches": [batch]}).encode()
    result = {
        "results": [
            {"value": "<script>\x1b", "count": 5},
            {"value": "b", "count": 3, "problem": "c"},
        ],
        **{"reports": 9, "rejected": 1, "threshold": 2, "bits": 8, "evaluations": 90},
        **{"backend": "portable", "seconds": {"aggregate": 1.5}, "long_strings": None},
        "levels": [{"level": n, "candidates": 2, "occupied": 1, "live": 8} for n in (0, 7)],
    }
    noise = {"epsilon": 1.0, "delta": 1e-9, "noise": "gaussian", "scale": 0.5, "error": 1}
    for changes in (
        {"privacy": None},
        {"privacy": noise | {"band": [1, 3]}},
        {"privacy": noise, "threshold": None},
    ):
        yield b"\1" + json.dumps(batch | {"result": result | changes}).encode()
    problem = Problem(409, "no", "urn:x").encode()
    yield from (b"\2" + problem, b"\3\2" + problem, b"\3\1answer", b"\3\3\0\0\0\0")
