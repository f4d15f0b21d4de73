"""A result of the `geo` encoding as GeoJSON (RFC 7946)."""

from typing import Any

from poplar.cli.output.tiles import located
from poplar.queries.result import Result

# Counterclockwise from the north-west, as an outer ring must run.
_CORNERS = ((0, 0), (0, 1), (1, 1), (1, 0), (0, 0))


def document(result: Result) -> dict[str, Any]:
    """A feature for each row, with the row's JSON as its properties. Wide tiles come first."""
    about = result.to_dict()
    rows = {row["value"]: row for row in about.pop("results")}
    features = []
    for tile, hit in located(result):
        corners = (tile.point(*corner) for corner in _CORNERS)
        ring = [[round(longitude, 7), round(latitude, 7)] for latitude, longitude in corners]
        properties = rows.pop(hit.value) | {"tile": f"{tile.zoom}/{tile.x}/{tile.y}"}
        features.append(_feature({"type": "Polygon", "coordinates": [ring]}, properties))
    features += [_feature(None, row) for row in rows.values()]
    return {"type": "FeatureCollection", "features": features, "poplar": about}


def _feature(geometry: dict[str, Any] | None, properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": properties}
