"""Given the same randomness, JavaScript and Python make the same shares, or the same refusal."""

import hashlib
import io
import random
from unittest.mock import patch

import numpy as np
import pytest

from poplar.errors import InputError
from poplar.privacy.calibration import Privacy
from poplar.queries.encodings import NESTED
from poplar.queries.kinds import KINDS, make_query, new_query
from poplar.queries.threshold import Threshold
from poplar.queries.votes import Blank
from poplar.task import files
from poplar.task.windows import Windows
from tests.js.awkward import AWKWARD
from tests.js.harness import node

TEXTS = [
    *("", "a", "example.org", "\0", "a\0\0", "\1", "a\1\1b\1", "\x7f\x80", "\ufeffa", "\ufffd"),
    *("e\u0301", "\u00e9", "\u212b", "\u1112\u1161\u11ab", "q\u0307\u0323", "\ufb01", "\u0958"),
    *("\U0001f333", "\U0010ffff", "\U0001d15e", "\U0001f469\u200d\U0001f4bb", "\r\n", " a "),
    *("\ud800", "a\udfffb", "\udc00\ud800", "\U0001f333\ud83c"),
    *("x" * size for size in (7, 8, 31, 32, 40, 41)),
    *("x" * 29 + "e\u0301", "x" * 30 + "\u00e9", "x" * 30 + "\1"),
]
STRINGS = {
    "text": TEXTS,
    "hex": ["", "00", "0100", "F8", "ffFF", "fc" * 31, "01" * 32, "ab" * 41, "abc", "0x", "\uff11"],
    "domain": [
        *("", "a", "Example.ORG", "*.a-b_c.0123456789", "zz", "zzz", "zzzz", "a b", "\ud800"),
        *("z" * size for size in (10, 11, 42, 43, 54, 55)),
        *AWKWARD["domain"],
    ],
    **{name: AWKWARD[name] for name in NESTED},
}
NOISE = Privacy(1.0, 2**-40)
HEAVY = {"threshold": Threshold.parse("1%")}
SHAPES = {
    "plain": HEAVY,
    "short histogram": {"candidates": ("",), "max_bytes": 7},
    "histogram": {"candidates": ("",), "max_bytes": 31},
    "hashed histogram": {"candidates": ("",), "max_bytes": 32, "privacy": NOISE},
    "payload": HEAVY | {"long_strings": "payload", "max_bytes": 40},
    "coded": HEAVY | {"long_strings": "coded", "max_bytes": 40, "privacy": NOISE, "stride": 4},
    "hash": HEAVY | {"long_strings": "hash", "max_bytes": 40, "hash_bits": 48},
}
FIELDS = ("country:2", "a:b=-1.5,0,1e2,250", "\u00e9:3")
DETAILS = [
    *({"country": text} for text in ("DE", "", None, "e\u0301", "\1", 49, 4.5, "DEU", "\ud800")),
    *({"a:b": number} for number in (-2, -1.5, -0.0, 99.9, 100, 250, 1e300, None, True, [1])),
    *({"a:b": text} for text in (" 1E2 ", ".5", "N/A", "", "0x10", "1,5", "Infinity")),
    *({}, {"country": "FR", "a:b": 7, "\u00e9": "abc"}, {"city": "Bonn"}, {"constructor": "a"}),
]


def says(strings):
    return [{"value": value} for value in strings] + [{"blank": blank.name} for blank in Blank]


def tasks():
    """By name: a query, the task's other settings, and what clients say."""
    for encoding, strings in STRINGS.items():
        for shape, settings in SHAPES.items():
            if "candidates" in settings:
                settings = settings | {"candidates": (strings[0],)}
            for age, make in (("released", make_query), ("new", new_query)):
                query = make(encoding=encoding, **settings)
                yield f"{age} {shape} in {encoding}", (query, {}, says([*strings, 5, None]))
    for bits in (1, 12, 256):
        query = make_query(encoding="hex", raw_bits=bits, **HEAVY)
        yield f"{bits} raw bits", (query, {}, says(["", "80", "81", "abc0", "abc8", "Fe" * 32]))
    for scheme in (None, "hash"):
        query = new_query(by=FIELDS, long_strings=scheme, **HEAVY)
        said = [{"value": "a", "by": by} for by in DETAILS]
        yield f"fields after {scheme or 'a string'}", (query, {}, said + says(["a"]))
    query = new_query(encoding="url", max_bytes=127, prefixes=True, **HEAVY)
    yield "prefixes", (query, {}, says(AWKWARD["url"]))
    weights = (0, 600, 601, 1e300, "600", -1, None, "a", True)
    said = [{"value": "a", "weight": weight} for weight in weights]
    yield "weights", (new_query(max_weight=600, weight="minutes", **HEAVY), {}, said)
    yield "no weights", (new_query(**HEAVY), {}, said)
    schedule = {"windows": Windows(86_400, 0), "keep": 10**7, "per_client": 3, "min_batch": 2**62}
    yield "windows", (new_query(privacy=NOISE, stride=4, **HEAVY), schedule, says(["a"]))
    longest = ["\U0001f333" * 2047, "a"]
    yield "most bits", (make_query(max_bytes=8190, **HEAVY), {}, says(longest))
    for scheme, size in (("coded", 8191), ("payload", 4 << 20)):
        query = new_query(long_strings=scheme, max_bytes=size, **HEAVY)
        yield f"longest {scheme}", (query, {}, says(longest))


TASKS = dict(tasks())

SCRIPT = """
import { createHash } from "node:crypto";
import { Blank } from "./lib/blanks.js";
import { join } from "./lib/bytes.js";
import { shard } from "./lib/reports.js";
import { readTask } from "./lib/task.js";
import { vote } from "./lib/votes.js";

async function outcome(task, { value, by, weight, blank, randomness }) {
  const left = [...Buffer.from(randomness, "hex")];
  try {
    const cast = blank ? Blank[blank] : vote(task.query, value, { by, weight });
    const made = await shard(task, cast, 0, (size) => Uint8Array.from(left.splice(0, size)));
    const shares = join(made.id, made.publicShare, ...made.inputShares);
    return createHash("sha256").update(shares).digest("hex");
  } catch (error) {
    return error.name;
  }
}

const outcomes = {};
for (const [name, { text, said }] of Object.entries(given)) {
  try {
    const task = readTask(text);
    outcomes[name] = await Promise.all(said.map((each) => outcome(task, each)));
  } catch (error) {
    outcomes[name] = error.message;
  }
}
console.log(JSON.stringify(outcomes));
"""


def in_python(task, said):
    """Both draw the nonce, then any tag or position, and then the shares' randomness."""
    source = io.BytesIO(bytes.fromhex(said["randomness"]))
    try:
        if "blank" in said:
            vote = Blank[said["blank"]]
        else:
            vote = task.query.vote(said["value"], said.get("by"), said.get("weight"))
        nonce = np.frombuffer(source.read(16), np.uint8).reshape(1, 16)
        with patch("os.urandom", source.read):
            indices, payloads = task.query.measure([vote])
            shares = task.scheme.shard(task.ctx, indices, nonce, payloads)
    except InputError as error:
        return type(error).__name__
    return hashlib.sha256(b"".join(part.tobytes() for part in (nonce, *shares))).hexdigest()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tasks")


@pytest.fixture(scope="module")
def given(folder):
    rng, given = random.Random(0), {}
    urls = {"leader": "https://leader.example/", "helper": "https://helper.example:8443/dap"}
    for name, (query, settings, said) in TASKS.items():
        files.create(folder / name, query=query, **urls, **settings)
        given[name] = {
            "text": (folder / name / "task.toml").read_text(encoding="utf-8"),
            "said": [each | {"randomness": rng.randbytes(160).hex()} for each in said],
        }
    return given


@pytest.fixture(scope="module")
def in_javascript(given):
    return node(SCRIPT, given)


@pytest.mark.parametrize("name", TASKS)
def test_javascript_makes_the_shares_that_python_makes(name, folder, given, in_javascript):
    task, said = files.load_task(folder / name / "task.toml"), given[name]["said"]
    expected = [in_python(task, each) for each in said]
    assert any(len(outcome) == 64 for outcome in expected)
    assert isinstance(in_javascript[name], list), in_javascript[name]
    for each, ours, theirs in zip(TASKS[name][2], expected, in_javascript[name], strict=True):
        assert theirs == ours, ascii(each)[:200]


def test_every_kind_of_query_is_compared():
    assert {type(query) for query, _, _ in TASKS.values()} == set(KINDS)
