import pytest
from hypothesis import given
from hypothesis import strategies as st

from poplar import InputError
from poplar.queries.encodings import ENCODINGS, Raw

STRINGS = {
    "text": st.text(max_size=12),
    "hex": st.binary(max_size=12).map(lambda data: data.hex().upper()),
    "domain": st.text("abzABZ019.-_*", max_size=14),
}


@pytest.mark.parametrize("name", ENCODINGS)
@given(data=st.data(), spare=st.integers(0, 3))
def test_every_string_comes_back_from_its_row(name, data, spare):
    encoding = ENCODINGS[name]
    values = [encoding.canonical(value) for value in data.draw(st.lists(STRINGS[name]))]
    width = max(map(encoding.size, values), default=0) + 1 + spare
    rows = encoding.pack(values, width)
    assert rows.shape == (len(values), width)
    assert [encoding.unpack(row.tobytes()) for row in rows] == values


@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.parametrize("width", [1, 2])
def test_each_row_is_one_strings_or_marked(name, width):
    encoding = ENCODINGS[name]
    rows = [number.to_bytes(width) for number in range(256**width)][:: 6 * width - 5]
    hits = [encoding.hit(row, 1) for row in rows]
    assert len({hit.value for hit in hits}) == len(rows)
    for row, hit in zip(rows, hits, strict=True):
        if hit.problem:
            assert hit.value.isascii() and hit.value.isprintable()
        else:
            assert encoding.pack([hit.value], width).tobytes() == row


@pytest.mark.parametrize("name", ENCODINGS)
def test_a_row_of_ones_is_no_strings(name):
    assert [ENCODINGS[name].unpack(b"\xff" * width) for width in range(1, 5)] == [None] * 4


def test_text_is_nfc_utf8_then_a_one_then_zeros():
    text = ENCODINGS["text"]
    assert text.pack([text.canonical("e\u0301")], 5).tobytes() == b"\xc3\xa9\1\0\0"


def test_a_domain_takes_six_bits_a_character():
    domain = ENCODINGS["domain"]
    assert [domain.size("a" * length) for length in (42, 43)] == [31, 32]
    assert domain.pack(["-0az"], 3).tobytes() == (0b000010_000100_001111_101000).to_bytes(3)


@pytest.mark.parametrize(
    ("encoding", "value", "cause"),
    [
        (ENCODINGS["text"], "secret\ud800", "character 7 is a lone surrogate"),
        (ENCODINGS["text"], b"secret", "expected a string, not bytes"),
        (ENCODINGS["hex"], "ab cd", "character 3 is not a hex digit"),
        (ENCODINGS["hex"], "abc", "even number"),
        (ENCODINGS["domain"], "secret/x", "character 7 cannot be in a domain"),
        (ENCODINGS["domain"], "b\u00fccher.example", "xn--"),
        (Raw(12), "abcd", "12 bits"),
        (Raw(12), "ab", "12 bits"),
    ],
)
def test_a_bad_string_is_refused_without_being_shown(encoding, value, cause):
    with pytest.raises(InputError, match=cause) as error:
        encoding.canonical(value)
    assert "secret" not in str(error.value)
