"""Reads files as the commands do."""

import io
import sys
from pathlib import Path
from unittest.mock import patch

from poplar.cli.input.layout import Layout
from poplar.cli.input.reader import open_values


def read_path(path, **layout):
    with open_values(str(path), Layout(**layout)) as source:
        count = source.check(lambda value: None).count
        values = list(source)
    assert len(values) == count
    return values


def read_bytes(data, name="data", **layout):
    """Read `data` as a file in the current folder or, for "-", as standard input."""
    data = data.encode() if isinstance(data, str) else data
    if name != "-":
        Path(name).write_bytes(data)
    with patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(data))):
        return read_path(name, **layout)
