"""Places on the Earth, as the tiles of web maps (Web Mercator).

Zoom z cuts the map into 2^z columns x, from 180 degrees west, and 2^z rows y, from the north.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Nested, Rows, as_rows

# A tile is then 153 m wide at the equator.
FINEST_ZOOM = 18
# Zeros come first. They keep places off the blanks' branch, and every zoom on a counted level.
_LEAD_BITS = 4
_BITS = _LEAD_BITS + 2 * FINEST_ZOOM
_BYTES = _BITS // 8

_NUMBER = r" *([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?) *"
_POINT = re.compile(f"{_NUMBER},{_NUMBER}")
_E_TO_2_PI = 535.4916555247647
# The map ends at 85.05 degrees, so anything past this is in its first or last row.
_NEAR_POLE = 86.0


class Tile(NamedTuple):
    zoom: int
    x: int
    y: int

    @classmethod
    def read(cls, value: str) -> Self:
        """The tile of a place, `LAT,LON`, or of a prefix's name, `LAT,LON/ZOOM`."""
        point, _, text = value.partition("/")
        if text and text not in map(str, range(1, FINEST_ZOOM)):
            raise InputError(f"a prefix's zoom is from 1 to {FINEST_ZOOM - 1}")
        zoom, (x, y) = int(text or FINEST_ZOOM), _locate(point)
        return cls(zoom, x >> FINEST_ZOOM - zoom, y >> FINEST_ZOOM - zoom)

    def point(self, across: float, down: float) -> tuple[float, float]:
        """The latitude and longitude at these fractions of the tile, from its north-west corner."""
        x, y = (self.x + across) / 2**self.zoom, (self.y + down) / 2**self.zoom
        return math.degrees(math.atan(math.sinh(math.pi * (1 - 2 * y)))), 360 * x - 180

    def __str__(self) -> str:
        centre = "{:.5f},{:.5f}".format(*self.point(0.5, 0.5))
        return centre if self.zoom == FINEST_ZOOM else f"{centre}/{self.zoom}"


class Geo(Nested):
    """For each zoom, a bit of y and a bit of x. A place is spelt as its finest tile's centre."""

    MEANING = "a place on Earth, to within about 150 m"
    LAYOUT = "four zero bits, a bit of its map tile's y and one of x for each zoom, then zeros"
    LEAST_SIZE = USUAL_SIZE = _BYTES - 1
    STEP = 2

    def _canonical(self, value: str) -> str:
        return str(Tile(FINEST_ZOOM, *_locate(value)))

    def size(self, value: str) -> int:
        return self.USUAL_SIZE

    def pack(self, values: Sequence[str], width: int) -> Rows:
        # Binary digits, read in base 4, move apart.
        paths = (2 * int(f"{y:b}", 4) + int(f"{x:b}", 4) for x, y in map(_locate, values))
        return as_rows([path.to_bytes(_BYTES).ljust(width, b"\0") for path in paths], width)

    def unpack(self, row: bytes) -> str | None:
        return None if len(row) < _BYTES or any(row[_BYTES:]) else _spell(row, _BITS)

    def ended(self, prefixes: Rows, start: int, length: int) -> Flags:
        return np.full(len(prefixes), length >= _BITS)

    def possible(self, prefixes: Rows, start: int, length: int, bits: int) -> Flags:
        return prefixes[:, 0] < 1 << 8 - _LEAD_BITS

    def name(self, prefix: bytes, length: int) -> str | None:
        return _spell(prefix, length) if _LEAD_BITS < length < _BITS else None


def _spell(prefix: bytes, length: int) -> str | None:
    bits = "".join(f"{byte:08b}" for byte in prefix)
    if "1" in bits[:_LEAD_BITS]:
        return None
    path = bits[_LEAD_BITS:length]
    return str(Tile(len(path) // 2, int(path[1::2], 2), int(path[::2], 2)))


def _locate(value: str) -> tuple[int, int]:
    """The finest tile's x and y. The date line is in the first column, from either side."""
    if not (numbers := _POINT.fullmatch(value)):
        raise InputError("expected LAT,LON in decimal degrees, such as 48.858,2.294")
    latitude, longitude = map(float, numbers.groups())
    if abs(latitude) > 90:
        raise InputError("the latitude, which comes first, must be from -90 to 90")
    if abs(longitude) > 180:
        raise InputError("the longitude must be from -180 to 180")
    return int((longitude + 180) / 360 * 2**FINEST_ZOOM) % 2**FINEST_ZOOM, _row(latitude)


def _row(latitude: float) -> int:
    """Mercator's y, by + - * / alone. IEEE 754 fixes their results, but not those of sin or log.

    As a fraction of the map, y is the logarithm of e^(2 pi) (1 - sin) / (1 + sin) to the base
    e^(4 pi). Each squaring gives one binary digit of it.
    """
    angle = max(-_NEAR_POLE, min(_NEAR_POLE, latitude)) * math.pi / 180
    series = 1.0
    for n in range(22, 0, -2):
        series = 1 - series * angle * angle / (n * (n + 1))
    sine, base, row = angle * series, _E_TO_2_PI * _E_TO_2_PI, 0
    rest = _E_TO_2_PI * (1 - sine) / (1 + sine)
    for _ in range(FINEST_ZOOM):
        rest, row = rest * rest, 2 * row
        if rest >= base:
            rest, row = rest / base, row + 1
    return row
