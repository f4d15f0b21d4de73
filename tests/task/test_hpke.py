import pickle
from dataclasses import replace
from fractions import Fraction

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from poplar import ProtocolError
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query
from poplar.queries.threshold import Threshold
from poplar.task import dap, hpke
from poplar.task.dap import Metadata, ReportError, ReportShare
from poplar.task.task import Task

QUERY = make_query(threshold=Threshold.parse(5), max_bytes=1)
TASK = Task("https://leader.example", "https://helper.example", QUERY, bytes(32))
KEY = hpke.KeyPair(bytes(range(32)))
HOUR = 500_000
NOW = HOUR * 3600
INPUT = b"\x07" * TASK.scheme.input_share_size
PUBLIC = bytes(TASK.scheme.public_share_size)


def sealed(agg_id=0, time=HOUR, extensions=b"", public=PUBLIC, plaintext=None):
    metadata = Metadata(bytes(16), time, extensions)
    aad = dap.encode_aad(TASK.id, TASK.configuration, metadata, public)
    plaintext = plaintext or dap.encode_plaintext(INPUT)
    return ReportShare(metadata, public, hpke.seal(KEY.config, agg_id, aad, plaintext))


def opened(share, agg_id=0, task=TASK, now=NOW):
    return hpke.open_share(task, KEY, agg_id, share, now)


@pytest.mark.parametrize("agg_id", [0, 1])
def test_a_share_opens_for_its_own_role_alone(agg_id):
    assert opened(sealed(agg_id), agg_id) == INPUT
    assert opened(sealed(agg_id), 1 - agg_id) is ReportError.HPKE_DECRYPT_ERROR


@pytest.mark.parametrize(("agg_id", "role"), [(0, b"\x02"), (1, b"\x03")])
def test_another_hpke_library_opens_what_we_seal(agg_id, role):
    independent = pytest.importorskip("cryptography.hazmat.primitives.hpke")
    suite = independent.Suite(
        independent.KEM.X25519, independent.KDF.HKDF_SHA256, independent.AEAD.AES_128_GCM
    )
    _, enc, payload = hpke.seal(KEY.config, agg_id, b"", b"text")
    key = X25519PrivateKey.from_private_bytes(KEY.secret)
    assert suite.decrypt(enc + payload, key, b"dap-18 input share\x01" + role) == b"text"


@pytest.mark.parametrize(
    "change",
    [
        {"min_batch": 1},
        {"max_rejected": Fraction(1)},
        {"helper": "https://other.example"},
        {"commitment": b"\x01" * 32},
        {"query": replace(QUERY, threshold=Threshold.parse(1))},
        {"query": replace(QUERY, stride=2)},
        {"query": replace(QUERY, privacy=Privacy(1.0, 1e-9))},
    ],
)
def test_an_aggregator_with_other_settings_cannot_open_a_share(change):
    assert opened(sealed(), task=replace(TASK, **change)) is ReportError.HPKE_DECRYPT_ERROR


def test_a_share_that_was_changed_on_the_way_does_not_open():
    share = sealed()
    ciphertext = share.ciphertext
    for changed in (
        share._replace(metadata=share.metadata._replace(time=HOUR - 1)),
        share._replace(metadata=share.metadata._replace(id=b"\x01" * 16)),
        share._replace(public_share=b"\x01" + PUBLIC[1:]),
        share._replace(ciphertext=ciphertext._replace(payload=ciphertext.payload[:-1])),
        share._replace(ciphertext=ciphertext._replace(enc=bytes(32))),
        share._replace(ciphertext=ciphertext._replace(enc=b"short")),
    ):
        assert opened(changed) is ReportError.HPKE_DECRYPT_ERROR


def test_an_unknown_key_is_outdated_at_the_leader_and_undecryptable_at_the_helper():
    share = sealed()
    share = share._replace(ciphertext=share.ciphertext._replace(config_id=KEY.config.id ^ 1))
    assert opened(share, 0) is ReportError.OUTDATED_CONFIG
    assert opened(share, 1) is ReportError.HPKE_DECRYPT_ERROR


def test_a_clock_may_be_five_minutes_ahead_and_no_more():
    assert opened(sealed(), now=NOW - 300) == INPUT
    assert opened(sealed(), now=NOW - 301) is ReportError.REPORT_TOO_EARLY
    assert opened(sealed(time=2**64 - 1)) is ReportError.REPORT_TOO_EARLY


def test_the_helper_does_not_judge_a_reports_time():
    assert opened(sealed(1, time=2**64 - 1), 1, now=0) == INPUT


@pytest.mark.parametrize(
    "fault",
    [
        {"extensions": b"\0\x17\0\0"},
        {"plaintext": b"\0\x04\0\x17\0\0" + dap.encode_plaintext(INPUT)[2:]},
        {"plaintext": dap.encode_plaintext(INPUT[:-1])},
        {"plaintext": dap.encode_plaintext(INPUT) + b"\0"},
        {"public": PUBLIC + b"\0"},
    ],
    ids=["public extension", "private extension", "short input", "trailing byte", "long public"],
)
def test_extensions_and_wrong_sizes_are_invalid(fault):
    assert opened(sealed(**fault)) is ReportError.INVALID_MESSAGE


def test_the_first_supported_configuration_is_chosen():
    other = KEY.config._replace(id=1, kem=0x10)
    assert hpke.choose([other, KEY.config, KEY.config._replace(id=2)]) == KEY.config
    with pytest.raises(ProtocolError, match="X25519"):
        hpke.choose([other])


@pytest.mark.parametrize("key", [bytes(32), b"short"])
def test_nothing_is_sealed_to_a_bad_public_key(key):
    with pytest.raises(ProtocolError, match="public key"):
        hpke.seal(KEY.config._replace(public_key=key), 0, b"", b"text")


def test_a_key_pair_follows_from_its_secret():
    assert pickle.loads(pickle.dumps(KEY)).config == KEY.config != hpke.KeyPair.generate().config
