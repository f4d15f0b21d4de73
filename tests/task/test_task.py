import hashlib
import hmac
import pickle
import re
import struct
from fractions import Fraction

import pytest
import trustme

from poplar import InputError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap
from poplar.task.files import create, load_aggregator, load_collector, load_task
from poplar.task.task import Task

URLS = {"leader": "https://l.example", "helper": "https://h.example/dap"}
PERCENT = Threshold.parse("1%")
PRIVATE = make_query(threshold=PERCENT, privacy=Privacy(1.5, 2**-40), stride=2)
SET = make_query(candidates=("needle", 'q"\\\n\x7f\0', "日本語😀", ""))


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1)
    assert count == 1
    path.write_text(text)


@pytest.mark.parametrize(
    "query",
    [
        PRIVATE,
        SET,
        make_query(threshold=PERCENT, privacy=Privacy(1, 1e-5, "laplace"), encoding="domain"),
        make_query(threshold=Threshold.parse(3), long_strings="payload", max_bytes=1 << 17),
        make_query(threshold=PERCENT, long_strings="coded", max_bytes=512),
    ],
)
def test_every_party_reads_the_same_task(tmp_path, query):
    made = create(tmp_path / "new", query=query, **URLS)
    leader, helper = (load_aggregator(tmp_path / f"new/{r}.toml") for r in ("leader", "helper"))
    collector = load_collector(tmp_path / "new/collector.toml")
    public = load_task(tmp_path / "new/task.toml")
    assert leader.task == helper.task == made == pickle.loads(pickle.dumps(made))
    assert public == collector.task and public.query == query.public() and public.id == made.id
    assert (leader.agg_id, helper.agg_id) == (0, 1)
    assert (leader.verify_key, leader.helper_token) == (helper.verify_key, helper.helper_token)
    assert leader.collector_token == collector.token != leader.helper_token
    assert (made.min_batch, made.max_rejected, leader.upload_tokens) == (100, Fraction(1, 10), ())


def test_the_configuration_and_the_id_follow_the_documented_format():
    task = Task(query=PRIVATE, commitment=b"c" * 32, **URLS)
    parameters = (
        b"delta=3d70000000000000\nencoding=text\nepsilon=3ff8000000000000\nkind=heavy-hitters\n"
        b"max_bytes=31\nmax_rejected=1/10\nnoise=gaussian\nstride=2\nthreshold=1%\n"
    )
    configuration = (
        b"\x48poplar-1" + b"c" * 32 + hashlib.sha256(parameters).digest()
        + b"\0\x11https://l.example\0\x15https://h.example/dap" + struct.pack(">QQ", 3600, 100)
        + bytes.fromhex("02 0000 00000006 0002 0100 0000")
    )  # fmt: skip
    assert task.configuration == configuration
    assert task.id == hashlib.sha256(b"poplar-1 task" + configuration).digest()
    assert task.ctx == b"dap-18" + task.id


def test_the_commitment_follows_the_documented_format(tmp_path):
    task = create(tmp_path, query=make_query(candidates=("é", "ab")), **URLS)
    key = load_aggregator(tmp_path / "helper.toml").verify_key
    message = b"poplar-1 commitment\0\0\0\x02ab\0\0\0\x02\xc3\xa9"
    assert task.commitment == hmac.digest(key, message, "sha256")


def test_each_secret_is_only_where_it_is_needed(tmp_path):
    create(tmp_path, query=SET, upload_token=True, **URLS)
    leader = load_aggregator(tmp_path / "leader.toml")
    holders = {
        dap.to_base64(leader.verify_key): {"leader.toml", "helper.toml"},
        "needle": {"leader.toml", "helper.toml"},
        leader.helper_token: {"leader.toml", "helper.toml"},
        leader.collector_token: {"leader.toml", "collector.toml"},
        leader.upload_tokens[0]: {"leader.toml", "upload-token"},
    }
    shown = repr([leader, load_collector(tmp_path / "collector.toml")]) + repr(leader.task.query)
    for secret, names in holders.items():
        assert {p.name for p in tmp_path.iterdir() if secret in p.read_text()} == names
        assert {(tmp_path / name).stat().st_mode & 0o777 for name in names} == {0o600}
        assert secret not in shown
    assert repr(leader.verify_key) not in shown


def test_the_public_file_does_not_depend_on_the_candidates(tmp_path):
    texts, ids = set(), set()
    for number, candidates in enumerate([("a",), ("a",), ("b" * 31, "c", "d")]):
        ids.add(create(tmp_path / str(number), query=make_query(candidates=candidates), **URLS).id)
        text = (tmp_path / f"{number}/task.toml").read_text()
        texts.add(re.sub(r'(?m)^(id|commitment) = ".{43}"$', "", text))
    assert (len(texts), len(ids)) == (1, 3)


@pytest.mark.parametrize("name", ["leader.toml", "collector.toml", "task.toml"])
def test_no_file_is_overwritten_and_no_half_task_is_left(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match=f"{name} already exists"):
        create(tmp_path, query=SET, **URLS)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {name: "precious"}


def test_secrets_are_not_written_through_a_link(tmp_path):
    (tmp_path / "helper.toml").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="already exists"):
        create(tmp_path, query=SET, **URLS)
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("min_batch = 100", "min_batch = 1", "do not match its ID"),
        ('"1/10"', '"1/2"', "do not match its ID"),
        ("epsilon = 1.5", "epsilon = 2.0", "do not match its ID"),
        ("stride = 2", "stride = 1", "do not match its ID"),
        ('"1%"', '"2%"', "do not match its ID"),
        ("h.example", "x.example", "do not match its ID"),
        ('verify_key = ".*"', f'verify_key = "{"A" * 43}"', "not those that its ID commits to"),
        ("verify_key = .*", "", "`verify_key` is missing"),
        ('verify_key = "', 'verify_key = "A', "not 32 bytes"),
        ('helper_token = ".*"', 'helper_token = "short"', "too short"),
        (r"helper_token = (.*)\n.*", r"helper_token = \1\ncollector_token = \1", "must differ"),
        ("format = 1", "format = 2", "format 2"),
        ("format = 1", "format = 1\nmin_bach = 5", "`min_bach` is not a setting"),
        (r"\[secrets\]", '[secrets]\nupload_tokn = "x"', "`upload_tokn` is not a setting"),
        ("min_batch = 100", "min_batch = true", "wrong type"),
        ("min_batch = 100", "min_batch = -1", "at least 1"),
        ('"1/10"', '"1e999999999"', "must be a fraction"),
        ('verify_key = "', "verify_key = ", "must be TOML"),
    ],
)
def test_an_edited_file_is_refused_with_the_cause(tmp_path, pattern, replacement, cause):
    create(tmp_path, query=PRIVATE, **URLS)
    path = tmp_path / "leader.toml"
    key = dap.to_base64(load_aggregator(path).verify_key)
    edit(path, pattern, replacement)
    with pytest.raises(InputError, match=f"leader.toml: .*{cause}") as caught:
        load_aggregator(path)
    assert key not in str(caught.value)


def test_an_aggregator_refuses_other_candidates(tmp_path):
    create(tmp_path, query=SET, **URLS)
    edit(tmp_path / "helper.toml", "needle", "noodle")
    with pytest.raises(InputError, match="not those that its ID commits to"):
        load_aggregator(tmp_path / "helper.toml")


def test_the_wrong_file_is_refused_with_the_right_ones_name(tmp_path):
    create(tmp_path, query=SET, **URLS)
    for load, name, cause in (
        (load_task, "leader.toml", "the leader's file; use task.toml"),
        (load_aggregator, "task.toml", "use leader.toml or helper.toml"),
        (load_collector, "helper.toml", "use collector.toml"),
        (load_task, "absent.toml", "cannot read"),
    ):
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)


def test_the_ca_travels_in_the_file_and_can_be_replaced(tmp_path):
    old, new = (trustme.CA().cert_pem.bytes().decode() for _ in range(2))
    made = create(tmp_path, query=SET, ca=old, **URLS)
    path = tmp_path / "task.toml"
    assert load_task(path).ca == old
    path.write_bytes(b"\xef\xbb\xbf" + path.read_text().replace(old, new).encode())
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert (load_task(path).ca, load_task(path).id) == (new, made.id)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"helper": "http://h.example"}, "plain HTTP"),
        ({"helper": "https://L.example/"}, "different URLs"),
        ({"min_batch": 0}, "at least 1"),
        ({"max_rejected": Fraction(2)}, "between 0% and 100%"),
        ({"ca": "no certificate"}, "no certificate"),
        ({"query": make_query(threshold=PERCENT, max_bytes=8191)}, "65,535 bits"),
    ],
)
def test_bad_settings_write_nothing(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        create(tmp_path / "new", **({"query": SET} | URLS | change))
    assert not (tmp_path / "new").exists()
