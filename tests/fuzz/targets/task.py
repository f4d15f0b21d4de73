"""Task files, and the query table in them."""

import re
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

from poplar.errors import InputError
from poplar.queries.kinds import read_query
from poplar.task.files import create, load_aggregator, load_collector, load_task
from poplar.task.reading import parse_toml, read_text
from tests.fuzz.support import HERE, Input

SAMPLE = HERE.parent / "store" / "stores" / "1" / "leader.toml"
WORDS = [
    *(b"0", b"-1", b"1", b"8", b"8191", b"65536", b"4194304", b"9223372036854775808", b"true"),
    *(b"0.5", b"1e-320", b"1e308", b"inf", b"nan", b"2026-01-01", b"0x" + b"f" * 3600, b"{a=1}"),
    *(b'""', b'"1/0"', b'"1/3%"', b'"1e99"', b'"1e-99"', b'"\\u0000"', b"[]", b"[1]", b'[["a"]]'),
    *(b'"hex"', b'"domain"', b'"coded"', b'"payload"', b'"laplace"', b'"histogram"', b'"helper"'),
    *(b'"http://[::1]:1"', b'"https://a:99999"', b'"http://["', b"raw_bits", b"long_strings"),
]


@cache
def files():
    """Each role's loader and file, all of one task."""
    public, secrets, query = SAMPLE.read_text().split("\n\n")
    # Reading a certificate takes as long as all the rest, so only one file has it.
    bare = re.sub('\nca = """.*"""', "", public, flags=re.DOTALL)
    head, key, helper, collector = secrets.splitlines()
    return [
        (load, "\n".join([top.replace('"leader"', f'"{role}"'), *lines, query]).encode())
        for load, role, top, lines in (
            (load_task, "client", bare, []),
            (load_task, "client", public, []),
            (load_collector, "collector", bare, [head, collector]),
            (load_aggregator, "helper", bare, [head, key, helper]),
            (load_aggregator, "leader", bare, [head, key, helper, collector]),
        )
    ]


@cache
def original():
    return load_aggregator(SAMPLE)


def changed_file(data, folder):
    """It is refused by name, or all that the task's ID covers is as it was."""
    (load, _), content, path = data.pick(files()), data.rest(), folder / "given.toml"
    path.write_bytes(content)
    try:
        config = load(path)
    except InputError as error:
        assert str(error).startswith(str(path))
        for secret in re.findall(rb'(?m)^(?:verify_key|\w+_token) = "([\w-]{43})"$', content):
            assert content.count(secret) > 1 or secret.decode() not in str(error)
        return
    task, known = getattr(config, "task", config), original()
    assert replace(task, ca=known.task.ca, allow_http=False) == known.task
    assert getattr(config, "verify_key", known.verify_key) == known.verify_key


def new_task(data, folder):
    """Past the ID: whatever query is accepted, each role reads it back from its file."""
    (folder / "query").write_bytes(data.rest())
    try:
        query = read_query(parse_toml(read_text(folder / "query")))
        made = create(folder, leader="https://a.example", helper="https://b.example", query=query)
    except InputError:
        return
    assert load_aggregator(folder / "helper.toml").task == made
    assert load_task(folder / "task.toml") == replace(made, query=query.public())


def check(data):
    data = Input(data)
    with tempfile.TemporaryDirectory() as folder:
        data.pick((changed_file, new_task))(data, Path(folder))


def seeds():
    for number, (_, content) in enumerate(files()):
        yield bytes([0, number]) + content
    yield b"\0\4" + re.sub(b'(verify_key = ").', rb"\1A", files()[4][1])
    heavy = b'kind = "heavy-hitters"\nthreshold = "0.1%"\n'
    for lines in (
        heavy + b'encoding = "text"\nlong_strings = "payload"',
        heavy + b'encoding = "hex"\nraw_bits = 12',
        heavy + b'encoding = "domain"\nepsilon = 1.0\ndelta = 1e-9\nnoise = "gaussian"',
        b'kind = "histogram"\nencoding = "text"\ncandidates = ["a", "e\\u0301", "\\u007f"]',
    ):
        yield b"\1max_bytes = 9\nstride = 1\n" + lines
