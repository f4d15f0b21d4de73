"""The hash scheme for long strings."""

import hashlib

import pytest

import poplar
from poplar.privacy.calibration import Privacy
from poplar.queries.kinds import make_query, new_query, read_query
from poplar.queries.threshold import Threshold

PRIVACY = Privacy(1.22, 2**-40)


def hashed(threshold="auto", privacy=PRIVACY, **settings):
    threshold = Threshold.parse(threshold)
    return new_query(threshold=threshold, privacy=privacy, long_strings="hash", **settings)


def name(value):
    return f"<hash {hashed().searched_rows([value]).tobytes().hex()}>"


def test_the_result_has_hashes_with_their_counts():
    trace = "at frame\n" * 5000
    strings = [trace] * 7 + ["short"] * 5 + ["rare"]
    result = poplar.heavy_hitters(strings, threshold=5, long_strings="hash")
    assert result.counts == {name(trace): 7, name("short"): 5}
    assert all(hit.problem for hit in result.hits)
    assert (result.bits, result.long_strings) == (64, "hash")


def test_the_index_is_the_start_of_the_documented_hash():
    query = make_query(threshold=Threshold.parse(1), long_strings="hash", hash_bits=64)
    expected = hashlib.sha256(b"poplar string 1\0tea\1").digest()[:8]
    assert query.measure(["tea"])[0].tobytes() == expected


def test_neither_the_report_nor_the_noise_grows_with_the_string():
    short, default = hashed(max_bytes=8), hashed()
    assert default.validate("x" * 100_000)
    assert short.scheme == default.scheme
    assert short.guarantee(10**6) == default.guarantee(10**6)
    assert read_query(default.to_dict()) == default


def test_the_hash_is_short_under_laplace_noise_too():
    assert hashed("1%", Privacy(1.22, 2**-40, "laplace")).scheme.bits == 64


def test_a_compatible_task_cannot_have_the_scheme():
    with pytest.raises(poplar.InputError, match="leave out --compatible"):
        make_query(threshold=Threshold.parse(1), long_strings="hash")
