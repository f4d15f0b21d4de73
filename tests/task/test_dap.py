import json
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import DecodeError
from poplar.task import dap
from poplar.task.dap import Ciphertext, HpkeConfig, Metadata, Problem, Report, ReportError

ID = bytes(range(16))
REPORT = Report(
    Metadata(ID, 0x0102), b"pub", Ciphertext(1, b"e1", b"one"), Ciphertext(2, b"e2", b"two!")
)
METADATA = ID + bytes.fromhex("0000000000000102 0000")
PUBLIC = b"\0\0\0\x03pub"
LEADER, HELPER = b"\x01\0\x02e1\0\0\0\x03one", b"\x02\0\x02e2\0\0\0\x04two!"
WIRE = METADATA + PUBLIC + LEADER + HELPER


def test_a_report_has_the_drafts_layout():
    assert REPORT.encode() == WIRE
    assert dap.decode_reports(WIRE * 3) == [REPORT] * 3
    assert dap.decode_reports(b"") == []


def test_a_share_holds_one_ciphertext():
    assert REPORT.share(0).encode() == METADATA + PUBLIC + LEADER
    assert dap.decode_shares((METADATA + PUBLIC + HELPER) * 2) == [REPORT.share(1)] * 2


def test_decoding_copies_no_large_field():
    (report,) = dap.decode_reports(WIRE)
    assert report.public_share.obj is WIRE and report.helper.payload.obj is WIRE


def test_every_cut_and_a_trailing_byte_are_refused():
    for data in [WIRE[:size] for size in range(1, len(WIRE))] + [WIRE + b"\0"]:
        with pytest.raises(DecodeError):
            dap.decode_reports(data)


@pytest.mark.parametrize(
    "data",
    [
        REPORT._replace(leader=Ciphertext(1, b"", b"x")).encode(),
        REPORT._replace(helper=Ciphertext(1, b"x", b"")).encode(),
        REPORT._replace(metadata=Metadata(ID, 1, b"\0\x17\0\x01")).encode(),
        METADATA + b"\xff\xff\xff\xff",
    ],
    ids=["empty enc", "empty payload", "broken extension", "huge length"],
)
def test_a_vector_outside_its_bounds_is_refused(data):
    with pytest.raises(DecodeError):
        dap.decode_reports(data)


@given(st.integers(0, len(WIRE) - 1), st.binary(max_size=4), st.integers(0, 4))
def test_whatever_decodes_has_only_that_encoding(place, patch, removed):
    data = WIRE[:place] + patch + WIRE[place + removed :]
    try:
        reports = dap.decode_reports(data)
    except DecodeError:
        return
    assert b"".join(report.encode() for report in reports) == data


def test_a_config_list_has_the_drafts_layout():
    configs = [HpkeConfig(194, 0x10, 1, 1, b"ab"), HpkeConfig(17, 0x20, 1, 3, b"c")]
    wire = bytes.fromhex("0015 c2 0010 0001 0001 0002 6162 11 0020 0001 0003 0001 63")
    assert dap.encode_configs(configs) == wire
    assert dap.decode_configs(wire) == configs
    for bad in (b"", b"\0\0", wire + b"\0", wire[:-1], dap.encode_configs(configs[:1] * 2)):
        with pytest.raises(DecodeError):
            dap.decode_configs(bad)


def test_upload_errors_have_the_drafts_layout():
    errors = [(ID, ReportError.OUTDATED_CONFIG), (ID[::-1], ReportError.REPORT_REPLAYED)]
    wire = ID + b"\x0b" + ID[::-1] + b"\x02"
    assert dap.encode_errors(errors) == wire
    assert dap.decode_errors(wire) == errors
    for bad in (wire[:-1], ID + b"\0", ID + b"\x0c"):
        with pytest.raises(DecodeError):
            dap.decode_errors(bad)


def test_a_plaintext_input_share_has_the_drafts_layout():
    assert dap.encode_plaintext(b"abc") == b"\0\0\0\0\0\x03abc"
    assert dap.decode_plaintext(b"\0\x05\0\x17\0\x01x\0\0\0\x01a") == ([23], b"a")
    for bad in (b"\0\0\0\0\0\0", b"\0\0\0\0\0\x01ab"):
        with pytest.raises(DecodeError):
            dap.decode_plaintext(bad)


def test_ids_are_written_as_in_the_drafts_example():
    data = bytes.fromhex("95ceda51e1a9752368b0d961f9466128")
    assert dap.to_base64(data) == "lc7aUeGpdSNosNlh-UZhKA"
    assert dap.from_base64("lc7aUeGpdSNosNlh-UZhKA", 16, "the ID") == data
    for bad in (
        "lc7aUeGpdSNosNlh-UZhKB",
        "lc7aUeGpdSNosNlh+UZhKA",
        "lc7aUeGpdSNosNlh-UZhKA==",
        "é",
    ):
        with pytest.raises(DecodeError):
            dap.from_base64(bad, 16, "the ID")


def test_a_problem_document_names_its_type_and_task():
    problem = Problem(400, "cut short", dap.ERROR_URN + "invalidMessage")
    document = json.loads(problem.encode(bytes(32)))
    assert document["type"] == "urn:ietf:params:ppm:dap:error:invalidMessage"
    assert document["taskid"] == "A" * 43
    for copy in (Problem.decode(400, problem.encode()), pickle.loads(pickle.dumps(problem))):
        assert (copy.status, str(copy), copy.type) == (400, "cut short", problem.type)


@pytest.mark.parametrize("body", [b"", b"<html>", b"[1]", b'{"detail": 5}', b"\xff", b"[" * 9999])
def test_any_other_error_body_leaves_the_status(body):
    assert str(Problem.decode(502, body)) == "HTTP 502"


def test_a_peers_detail_cannot_drive_the_terminal():
    assert str(Problem.decode(400, b'{"detail": "a\\u001b[2J\\nb"}')) == "a [2J b"


def test_reprs_hold_no_share():
    text = repr([REPORT, REPORT.share(0), REPORT.leader])
    assert "pub" not in text and "one" not in text
