"""Reads a secret file, as any editor saved it. Errors give the line and quote nothing."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from poplar.errors import InputError

MAX_FILE = 256 << 20

# Our words for each complaint of tomllib, by how it begins. Its own can quote the file.
_SLIPS = {
    "Cannot overwrite|Cannot declare|Cannot redefine|Cannot mutate|Duplicate": (
        "a setting or a table is given twice"
    ),
    "Expected '='|Invalid statement|Invalid initial": "a line must look like `name = value`",
    "Expected ']": "a table's name lacks its closing bracket",
    "Expected newline": "something follows the value; text needs double quotes",
    "Invalid value|Invalid date": "the value is missing or malformed; text needs double quotes",
    r"Unterminated|Illegal character '\\n'|Expected \"'": "a text lacks its closing quote",
    "Illegal character|Found invalid character": "it has a control character",
    "Unescaped|Invalid hex|Escaped": "a backslash starts no valid escape",
    "Unclosed": "a list lacks a comma or its closing bracket",
}


def read_text(path: Path, errors: str = "strict") -> str:
    """A file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            # In blocks, as read(n) sets n bytes aside however short the file is.
            while len(data) <= MAX_FILE and (block := file.read(1 << 16)):
                data += block
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    except ValueError:
        raise InputError("cannot read it: no file can have that name") from None
    if len(data) > MAX_FILE:
        raise InputError(f"it is over {MAX_FILE >> 20} MiB")
    encoding = json.detect_encoding(data)
    try:
        return re.sub("\r+\n?", "\n", data.decode(encoding, errors))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(f"line {line} is not valid Unicode: save the file as UTF-8") from None


def parse_toml(text: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
        if _within_64_bits(table):
            return table
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it must be TOML, but {_slip(text, str(error))}") from None
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except ValueError:
        pass  # A decimal number has more digits than Python converts.
    raise InputError("it has a number of more than 64 bits")


def _slip(text: str, complaint: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"\(at line (\d+), column (\d+)\)$", complaint)
    line = int(place[1]) if place else len(lines)
    causes = (cause for start, cause in _SLIPS.items() if re.match(start, complaint))
    cause = next(causes, "it is malformed")
    if text.lstrip().startswith("<"):
        cause = "a web page begins"
    elif place and not "".join(lines[line - 1 : line])[int(place[2]) - 1 :][:1].isascii():
        cause = "there is a curly quote, an odd space or another character that is not ASCII"
    return f"on line {line} {cause}" if place else f"at its end, on line {line}, {cause}"


def _within_64_bits(value: object) -> bool:
    """TOML's range of integers. tomllib reads hex of any length, which no message could print."""
    if isinstance(value, dict | list):
        return all(map(_within_64_bits, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, int) or value.bit_length() <= 64


def line_of(text: str, name: str) -> int | None:
    """The first line that sets `name`."""
    found = re.search(rf"(?m)^[ \t]*\[?[ \t]*{re.escape(name)}[ \t]*[=\]]", text)
    return text.count("\n", 0, found.start()) + 1 if found else None
