"""`poplar task show`."""

import hashlib
import json
import re

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256

from poplar.cli.query_flags import SCHEMES
from poplar.queries.encodings import ENCODINGS
from poplar.queries.kinds import KINDS, new_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, files
from tests.cli.running import document, poplar
from tests.cli.test_main import section
from tests.cli.test_task_review import create, folder  # noqa: F401

FILES = ("task.toml", "leader.toml", "helper.toml", "collector.toml")
DAILY = "--threshold auto --epsilon 1.22 --delta 2^-40 --every 1d"


def shown(path="t/task.toml"):
    run = poplar("task", "show", path)
    assert run.exit_code == 0, run.output
    return " ".join(run.stdout.split())


def made(**settings):
    query = new_query(**{"threshold": Threshold.parse(50), "encoding": "text"} | settings)
    return files.create("t", leader="https://l.example", helper="https://h.example", query=query)


def test_every_partys_file_shows_the_same_and_no_secret(tmp_path):
    (tmp_path / "set").write_text("hidden-candidate\n")
    create("--candidates set --upload-token")
    (both,) = {
        shown(f"t/{name}") + json.dumps(document("task", "show", f"t/{name}")) for name in FILES
    }
    config = files.load_aggregator("t/leader.toml")
    assert config.task.name in both
    key = config.verify_key
    tokens = config.helper_token, config.collector_token, *config.upload_tokens
    for secret in "hidden-candidate", key.hex(), dap.to_base64(key), *tokens:
        assert secret not in both


def test_the_guarantee_is_given_for_a_window_a_month_and_a_year():
    assert "for a year" in create(f"{DAILY} --per-client 3 --keep 400d").stdout
    guarantee, text = document("task", "show", "t/task.toml")["guarantee"], shown()
    assert [round(each["epsilon"]) for each in guarantee.values()] == [1, 7, 30]
    for name, each in guarantee.items():
        assert f"A {name}: epsilon {each['epsilon']:g}, delta 2^-40" in text
    for fact in "3 reports a window", "it 1 hour after", "for 400 days", "a noised count":
        assert fact in text


def test_a_task_without_noise_says_what_that_risks():
    create("--threshold 2%")
    for fact in "at least 2% of all reports", "the exact count", "can learn a client's string":
        assert fact in shown()
    assert document("task", "show", "t/task.toml")["guarantee"] is None


def test_the_json_alone_gives_the_configuration_the_id_and_the_context():
    create(DAILY)
    task = document("task", "show", "t/task.toml")
    configuration = dap.encode_configuration(
        info=bytes.fromhex(task["task_info"]),
        leader=task["leader"],
        helper=task["helper"],
        time_precision=task["time_precision"],
        min_batch=task["min_batch_size"],
        vdaf_type=task["vdaf_id"],
        vdaf_configuration=task["bits"].to_bytes(2),
    )
    task_id = hashlib.sha256(b"poplar-1 task" + configuration).digest()
    assert (task["task_configuration"], task["id"]) == (configuration.hex(), dap.to_base64(task_id))
    assert bytes.fromhex(task["ctx"]) == task["dap_version"].encode() + task_id
    assert (task["blank_index"], task["too_long_index"]) == ("f8" + "00" * 31, "fc" + "00" * 31)
    assert [name for name in task if f"`{name}`" not in section("##", "poplar task show")] == []


@pytest.mark.parametrize(
    "settings",
    [
        *({"long_strings": kind.long_strings} for kind in KINDS if kind.long_strings),
        *({"encoding": name} for name in ENCODINGS),
        *({"threshold": None, "candidates": ("a",), "max_bytes": size} for size in (8, 99)),
        {"long_strings": "hash", "by": ("country:2", "delay=0,100")},
    ],
    ids=str,
)
def test_every_query_describes_all_of_its_index(settings):
    task = made(**settings)
    parts = document("task", "show", "t/task.toml")["index"]
    assert sum(part["bits"] for part in parts) == task.scheme.bits
    assert task.query.encoder.MEANING in shown() and "{" not in shown()


def test_fields_weights_and_prefixes_are_told():
    made(by=("country:2", "delay=0,100"), weight="minutes", max_weight=600)
    for fact in (
        "'country': a text of up to 2 bytes",
        "edges at 0, 100",
        "'minutes', from 0 to 600",
        "at least 50 in weight",
        "How many reports were blank",
    ):
        assert fact in shown()
    create("--threshold 50 --encoding ip --prefixes", "u")
    assert "Each prefix" in shown("u/task.toml") and "Each prefix" not in shown()


def test_each_servers_ca_is_named_by_its_fingerprint():
    pem = trustme.CA().cert_pem
    pem.write_to_path("ca.pem")
    create("--threshold 50 --helper-ca ca.pem")
    fingerprint = x509.load_pem_x509_certificate(pem.bytes()).fingerprint(SHA256()).hex(":").upper()
    assert re.search(f"l.example Any CA .* https://h.example Only a CA .*: {fingerprint}", shown())


def test_every_scheme_for_long_strings_can_be_asked_for():
    assert list(SCHEMES) == [kind.long_strings for kind in KINDS if kind.long_strings]
