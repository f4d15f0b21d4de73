"""Task files as releases wrote them, and as editors and people leave them."""

import re
from pathlib import Path

import pytest

from poplar import InputError
from poplar.task import files

SAMPLES = Path(__file__).parent / "samples" / "1"
LEADER = (SAMPLES / "leader.toml").read_text("utf-8")
KEY = re.search('verify_key = "(.*)"', LEADER)[1]


def load(tmp_path, data):
    (tmp_path / "given.toml").write_bytes(data)
    return files.load_aggregator(tmp_path / "given.toml")


def test_each_file_of_format_1_loads():
    leader, helper = (files.load_aggregator(SAMPLES / f"{r}.toml") for r in ("leader", "helper"))
    collector = files.load_collector(SAMPLES / "collector.toml")
    task = files.load_task(SAMPLES / "task.toml")
    assert task.name == "V4DjIMPOdmqL5UzoOjDTrMEM3IU-yB5s_vY7rN05o_8"
    assert leader.task == helper.task and collector.task == task and leader.task.id == task.id
    assert leader.task.query.candidates == ("oak", 'q"\\\r\n\x7f', "日本語")
    assert leader.collector_token == collector.token
    assert leader.upload_tokens[0] == files.load_token(SAMPLES / "upload-token")


def test_a_new_file_has_the_settings_of_format_1_and_reads_back(tmp_path):
    old = files.load_aggregator(SAMPLES / "leader.toml").task
    settings = {"leader": old.leader, "helper": old.helper, "query": old.query, "ca": old.ca}
    made = files.create(tmp_path, upload_token=True, **settings)
    assert files.load_aggregator(tmp_path / "leader.toml").task == made
    for sample in SAMPLES.glob("*.toml"):
        texts = (path.read_text("utf-8") for path in (sample, tmp_path / sample.name))
        before, after = (re.findall(r"(?m)^(\w+ =|\[\w+\])", text) for text in texts)
        assert before == after


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_loads_in_any_unicode_form(tmp_path, encoding, line_end):
    config = load(tmp_path, LEADER.replace("\n", line_end).encode(encoding))
    assert config == files.load_aggregator(SAMPLES / "leader.toml")
    (tmp_path / "token").write_bytes((config.upload_tokens[0] + line_end).encode(encoding))
    assert files.load_token(tmp_path / "token") == config.upload_tokens[0]
    (tmp_path / "ca").write_bytes(config.task.ca.replace("\n", line_end).encode(encoding))
    assert files.load_certificates(tmp_path / "ca") == config.task.ca


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ('verify_key = "{}', "lacks its closing quote"),
        ("verify_key = x{}", "needs double quotes"),
        ("verify_key = \u201c{}\u201d", "curly quote"),
        ('verify_key\xa0= "{}"', "odd space"),
        ('verify_key: "{}"', "name = value"),
        ("{}", "name = value"),
        ('verify_key = "{}" x', "follows the value"),
        ('verify_key = "\\q{}"', "backslash"),
        ('verify_key = "\0{}"', "control character"),
        ("[{}", "closing bracket"),
        ("x = {{{0} = 1, {0} = 2}}", "given twice"),
        ('verify_key = ["{}"]', "`verify_key` has the wrong type"),
        ('verify_key = "{}="', "not 32 bytes"),
        ('{0} = 1\nverify_key = "{0}"', "is not a setting"),
        ('verify_key = "{}" # caf\udce9', "save the file as UTF-8"),
    ],
)
def test_a_slip_is_named_with_its_line_and_nothing_is_quoted(tmp_path, slip, cause):
    good = f'verify_key = "{KEY}"'
    line = LEADER.splitlines().index(good) + 1
    with pytest.raises(InputError, match=rf"given.toml: .*line {line}\b.*{cause}") as caught:
        load(tmp_path, LEADER.replace(good, slip.format(KEY)).encode(errors="surrogateescape"))
    assert KEY[:8] not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("<!DOCTYPE html>", "web page"),
        (LEADER[: LEADER.index("-----END")], "at its end, on line .* closing quote"),
        (LEADER.replace("stride =", "strides ="), "line .*strides"),
        (LEADER.replace('encoding = "text"', f'encoding = "{KEY}"'), "encoding"),
        ("format = " + "9" * 5000, "more than 64 bits"),
        ("format = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["empty", "page", "cut short", "misspelt", "misplaced key", "long number", "deep"],
)
def test_another_fault_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(tmp_path, text.encode())
    assert KEY[:8] not in str(caught.value)


def test_a_task_file_is_no_token():
    with pytest.raises(InputError, match="use the task's file upload-token"):
        files.load_token(SAMPLES / "leader.toml")
