import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from poplar import InputError
from poplar.queries.encodings import ENCODINGS, Raw
from poplar.queries.encodings.geo import Tile
from tests.queries.strings import STRINGS


@pytest.mark.parametrize("name", ENCODINGS)
@given(data=st.data(), spare=st.integers(0, 3))
def test_every_string_comes_back_from_its_row(name, data, spare):
    encoding = ENCODINGS[name]
    values = [encoding.canonical(value) for value in data.draw(st.lists(STRINGS[name]))]
    width = max(map(encoding.size, values), default=0) + 1 + spare
    rows = encoding.pack(values, width)
    assert rows.shape == (len(values), width)
    assert [encoding.unpack(row.tobytes()) for row in rows] == values
    assert [encoding.canonical(value) for value in values] == values
    assert name == "hex" or (rows[:, 0] < 0xF8).all()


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
    assert [ENCODINGS[name].unpack(b"\xff" * width) for width in range(1, 19)] == [None] * 18


def test_text_is_nfc_utf8_then_a_one_then_zeros():
    text = ENCODINGS["text"]
    assert text.pack([text.canonical("e\u0301")], 5).tobytes() == b"\xc3\xa9\1\0\0"


def test_a_domain_takes_six_bits_a_character():
    domain = ENCODINGS["domain"]
    assert [domain.size("a" * length) for length in (42, 43)] == [31, 32]
    assert domain.pack(["-0az"], 3).tobytes() == (0b000010_000100_001111_101000).to_bytes(3)


@given(st.text("abxnXN019.-_*"))
@example("xn--a.*.0x7F.1")
def test_a_domain_in_ascii_is_only_put_in_lower_case(name):
    assert ENCODINGS["domain"].canonical(name) == name.lower()


@pytest.mark.parametrize(
    ("name", "value", "spelling"),
    [
        ("domain", "*.B\u00dcCHER\u3002example", "*.xn--bcher-kva.example"),
        ("domain", "fa\u1e9e.de", "xn--fa-hia.de"),
        ("domain", "\uff11\uff12", "12"),
        ("url", "https://ann:pw@B\u00fccher.de:443/a/../b?id=7#top", "https://xn--bcher-kva.de/b"),
        ("url", " HTTP:\\ann:p@w@a.b:080\n", "http://a.b/"),
        ("url", "https:///ann:pw@a.b#x@y/z", "https://a.b/"),
        ("url", "//ann:pw@a.b:8080/x", "a.b:8080/x"),
        ("url", "ann:pw@a.b?x", "a.b/"),
        ("url", "/.//a/%2e%2E/b?x", "/b"),
        ("url", "ws://0x7f.1/%7e%2f%zz*|\u00e9 @", "ws://127.0.0.1/~%2F%25zz%2A%7C%C3%A9%20@"),
        ("url", "http://[2001:DB8:0::1]:81", "http://[2001:db8::1]:81/"),
        ("ip", "::FFFF:192.0.2.1", "192.0.2.1"),
        ("ip", "FE80:0::01%eth0", "fe80::1"),
        ("geo", "48.8584, 2.2945", "48.85884,2.29408"),
    ],
)
def test_a_value_has_one_spelling(name, value, spelling):
    assert ENCODINGS[name].canonical(value) == spelling


@pytest.mark.parametrize(
    ("name", "value", "row"),
    [
        ("url", "https://a/b", b"\2a/b\1\0"),
        ("ip", "192.0.2.1", bytes([4, 192, 0, 2, 1, 0])),
        ("ip", "::1", b"\6" + bytes(15) + b"\1"),
        ("geo", "0,0", bytes.fromhex("0c00000000")),
        ("geo", "90,180", bytes.fromhex("0000000000")),
        ("geo", "90,179.9999", bytes.fromhex("0555555555")),
        ("geo", "-90,-180", bytes.fromhex("0aaaaaaaaa")),
    ],
)
def test_rows_are_as_the_manual_says(name, value, row):
    assert ENCODINGS[name].pack([value], len(row)).tobytes() == row


@given(st.floats(-85, 85), st.floats(-180, 179.9))
def test_a_place_is_in_the_tile_that_web_maps_give_it(latitude, longitude):
    tile = Tile.read(f"{latitude},{longitude}")
    y = (1 - math.asinh(math.tan(math.radians(latitude))) / math.pi) * 2**17
    assert tile.y - 1e-6 < y < tile.y + 1 + 1e-6
    assert tile.x - 1e-6 < (longitude / 360 + 0.5) * 2**18 < tile.x + 1 + 1e-6


@pytest.mark.parametrize(
    ("encoding", "value", "cause"),
    [
        (ENCODINGS["text"], "secret\ud800", "character 7 is a lone surrogate"),
        (ENCODINGS["text"], b"secret", "expected a string, not bytes"),
        (ENCODINGS["hex"], "ab cd", "character 3 is not a hex digit"),
        (ENCODINGS["hex"], "abc", "even number"),
        (ENCODINGS["domain"], "secret/x", "character 7 cannot be in a domain"),
        (ENCODINGS["domain"], "a.secret\uff0fx", "label 2 of the domain is not a valid"),
        (ENCODINGS["domain"], "secret\ud800", "label 1 of the domain is not a valid"),
        (ENCODINGS["url"], "secret://a/", "scheme must be"),
        (ENCODINGS["url"], "https://secret@/", "needs a host"),
        (ENCODINGS["url"], "", "needs a host"),
        (ENCODINGS["url"], "https://a secret/", "host is neither"),
        (ENCODINGS["url"], "https://[secret/", "host is neither"),
        (ENCODINGS["url"], "https://secret.1/", "host is neither"),
        (ENCODINGS["url"], "https://ann:secret/x@a/", "port is not a number"),
        (ENCODINGS["url"], "https://secret:65536/", "port is not a number"),
        (ENCODINGS["url"], "https://a/secret\ud800", "lone surrogate"),
        (ENCODINGS["ip"], "secret", "expected an IP address"),
        (ENCODINGS["ip"], "192.0.2.01", "expected an IP address"),
        (ENCODINGS["geo"], "secret,1", "expected LAT,LON"),
        (ENCODINGS["geo"], "nan,1", "expected LAT,LON"),
        (ENCODINGS["geo"], "90.1,1", "latitude, which comes first"),
        (ENCODINGS["geo"], "1,1e999", "longitude must be"),
        (Raw(12), "abcd", "12 bits"),
        (Raw(12), "ab", "12 bits"),
    ],
)
def test_a_bad_string_is_refused_without_being_shown(encoding, value, cause):
    with pytest.raises(InputError, match=cause) as error:
        encoding.canonical(value)
    assert "secret" not in str(error.value)
