"""Lays a result of the `geo` encoding out as a map, in the pixels of its drawing."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from poplar.errors import InputError
from poplar.queries.encodings.geo import Tile
from poplar.queries.result import Result
from poplar.queries.steps import Hit

_WIDTH, _HEIGHT, _MARGIN = 960, 600, 40
_LINES = 10  # The most meridians, and the most parallels.
_EDGE = 85.05  # The latitude at which the map ends.


class Square(NamedTuple):
    """`shade` ranks the tile's count for its area among the others', from 0 to 1."""

    x: float
    y: float
    side: float
    shade: float
    hit: Hit


class Line(NamedTuple):
    at: float
    label: str


@dataclass(frozen=True)
class Map:
    squares: list[Square]
    meridians: list[Line]
    parallels: list[Line]
    width: int = _WIDTH
    height: int = _HEIGHT


def located(result: Result) -> list[tuple[Tile, Hit]]:
    """Each row that is a tile, with the wider ones first, so that they are drawn beneath."""
    found = []
    for hit in result.hits if result.encoding == "geo" else ():
        with suppress(InputError):  # A stand-in is no place.
            found.append((Tile.read(hit.value), hit))
    return sorted(found, key=lambda pair: pair[0].zoom)


def draw(result: Result) -> Map | None:
    """The smallest view that holds every tile with a count, if there is any."""
    if not (tiles := [(tile, hit) for tile, hit in located(result) if hit.count > 0]):
        return None
    # In fractions of the whole map.
    xs = [(tile.x + edge) / 2**tile.zoom for tile, _ in tiles for edge in (0, 1)]
    ys = [(tile.y + edge) / 2**tile.zoom for tile, _ in tiles for edge in (0, 1)]
    scale = min(
        (_WIDTH - 2 * _MARGIN) / (max(xs) - min(xs)), (_HEIGHT - 2 * _MARGIN) / (max(ys) - min(ys))
    )
    left, top = (min(xs) + max(xs) - _WIDTH / scale) / 2, (min(ys) + max(ys) - _HEIGHT / scale) / 2

    densities = sorted({hit.count << 2 * tile.zoom for tile, hit in tiles})
    shades = {density: rank / len(densities) for rank, density in enumerate(densities, 1)}
    squares = [
        Square(
            (tile.x / 2**tile.zoom - left) * scale,
            (tile.y / 2**tile.zoom - top) * scale,
            scale / 2**tile.zoom,
            shades[hit.count << 2 * tile.zoom],
            hit,
        )
        for tile, hit in tiles
    ]

    world = Tile(0, 0, 0)
    north, west = world.point(left, top)
    south, east = world.point(left + _WIDTH / scale, top + _HEIGHT / scale)
    meridians = [
        Line(((degrees + 180) / 360 - left) * scale, _label(degrees, "WE"))
        for degrees in _round_numbers(max(west, -180), min(east, 180))
    ]
    parallels = [
        Line((_mercator(degrees) - top) * scale, _label(degrees, "SN"))
        for degrees in _round_numbers(max(south, -_EDGE), min(north, _EDGE))
    ]
    return Map(squares, meridians, parallels)


def _mercator(latitude: float) -> float:
    return (1 - math.asinh(math.tan(math.radians(latitude))) / math.pi) / 2


def _round_numbers(low: float, high: float) -> list[float]:
    steps = (digit * 10.0**power for power in range(-5, 2) for digit in (1, 2, 5))
    step = next(step for step in steps if (high - low) / step <= _LINES)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _label(degrees: float, sides: str) -> str:
    return f"{abs(degrees):.8g}°{sides[degrees > 0] if degrees else ''}"
