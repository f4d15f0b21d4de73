"""The flags that choose a result's form."""

from pathlib import Path

import click

from poplar.cli.options import group
from poplar.cli.output.forms import Output

_FORMS = {
    "json": ("--json", {"is_flag": True, "help": "Print the result as JSON."}),
    "csv": ("--csv", {"is_flag": True, "help": "Print the result as CSV."}),
    "html": (
        "--html",
        {
            "type": click.Path(dir_okay=False, writable=True, readable=False, path_type=Path),
            "metavar": "FILE",
            "help": "Also write the result as one self-contained web page.",
        },
    ),
}
_GEOJSON = ("--geojson", {"is_flag": True, "help": "Print the map tiles of geo as GeoJSON."})

output_options = group("output", Output, **_FORMS, geojson=_GEOJSON)
history_options = group("output", Output, **_FORMS)
