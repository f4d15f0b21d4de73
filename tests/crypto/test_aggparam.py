"""The aggregation parameter and its encoding."""

import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import AggParam, DecodeError, PoplarError
from tests.crypto.support import depths, index, indices


@given(data=st.data(), bits=depths)
def test_encoding_is_level_count_and_prefixes(data, bits):
    prefixes = sorted(data.draw(st.sets(indices(bits), max_size=9)))
    encoded = AggParam(bits - 1, prefixes).encode()
    assert encoded == (bits - 1).to_bytes(2) + len(prefixes).to_bytes(4) + b"".join(prefixes)
    decoded = AggParam.decode(encoded)
    assert (decoded.level, decoded.prefixes) == (bits - 1, tuple(prefixes))


@pytest.mark.parametrize(
    ("level", "prefixes"),
    [(16, [index(n, 17) for n in range(70_000)]), (65_535, [bytes(8192)])],
    ids=["many prefixes", "deepest level"],
)
def test_sizes_past_16_bits_survive_a_round_trip(level, prefixes):
    assert AggParam.decode(AggParam(level, prefixes).encode()).prefixes == tuple(prefixes)


def test_a_huge_count_is_refused_before_any_allocation():
    tracemalloc.start()
    try:
        with pytest.raises(DecodeError):
            AggParam.decode(bytes.fromhex("0000ffffffff"))
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "encoded",
    [
        pytest.param("ffff00000001", id="deepest level without its prefix"),
        pytest.param("000b000000010107", id="padding bits set"),
        pytest.param("000b0000000101", id="a byte too few"),
        pytest.param("000b00000001010000", id="a byte too many"),
        pytest.param("0000000000", id="short header"),
        pytest.param("", id="empty"),
    ],
)
def test_malformed_encodings_are_refused(encoded):
    with pytest.raises(DecodeError):
        AggParam.decode(bytes.fromhex(encoded))


@pytest.mark.parametrize(
    ("level", "prefixes"),
    [(-1, []), (65_536, []), (0, [b"\x40"]), (8, [b"\0"]), (7, [b"\0\0", b""]), (7, ["a"])],
)
def test_levels_and_prefixes_that_do_not_fit_are_refused(level, prefixes):
    with pytest.raises(PoplarError):
        AggParam(level, prefixes)
