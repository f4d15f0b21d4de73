"""JSON Lines: one field of each line's object, as text."""

import json
from collections.abc import Generator
from contextlib import closing
from typing import Any

from poplar.cli.input.layout import Layout
from poplar.cli.input.unpack import MAX_PARTS, UNDECODABLE, TextFile
from poplar.cli.text import fold, listing
from poplar.errors import InputError

# Numbers keep their spelling: 1.10 is not 1.1, and no integer is too long.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode
_ABSENT = object()


def _too_intricate(text: str) -> bool:
    return len(text) > MAX_PARTS and sum(map(text.count, ",[{")) > MAX_PARTS


def is_object(text: str) -> bool:
    try:
        return not _too_intricate(text) and isinstance(_decode(text), dict)
    except (ValueError, RecursionError):
        return False


def _field(record: Any, name: str) -> Any:
    """By exact name, then by a name in another case, then by a path such as `page.url`."""
    if not isinstance(record, dict):
        return _ABSENT
    if name in record:
        return record[name]
    wanted = fold(name)
    keys = [key for key in record if fold(key) == wanted]
    if len(keys) > 1:
        raise InputError(f"the fields {listing(keys)} all match '{name}': give the exact name")
    if keys:
        return record[keys[0]]
    outer, dot, inner = name.partition(".")
    return _field(_field(record, outer), inner) if dot else _ABSENT


def _parse(text: str) -> Any:
    if _too_intricate(text):
        raise InputError(f"over {MAX_PARTS:,} commas and brackets in one line of JSON")
    try:
        record = _decode(text)
    except json.JSONDecodeError as error:
        if text.strip() not in ("[", "{"):
            raise InputError(f"not valid JSON at column {error.colno}: {error.msg}") from None
        record = []
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    if isinstance(record, list):
        raise InputError("JSON Lines has one object on each line; jq -c '.[]' converts an array")
    return record


def _text(value: Any, column: str | None, flag: str) -> str:
    if isinstance(value, str):
        return value
    if value is None or value is _ABSENT:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, list):
        raise InputError(f"'{column}' holds a list, not one string")
    names = [f"{column}.{key}" if column else key for key in value]
    raise InputError(
        f"a JSON object: choose one of {listing(names)} with {flag}column, "
        f"or take whole lines with {flag}format lines"
    )


def values(file: TextFile, layout: Layout) -> Generator[tuple[int, str], None, None]:
    """Each line's number and its value, which is empty where the field is null or missing."""
    found = False
    names: list[str] = []
    column = layout.column
    with closing(file.lines()) as lines:
        for line, text in enumerate(lines, 1):
            try:
                value = None if text.isspace() else _parse(text.lstrip("\ufeff"))
                if isinstance(value, dict):
                    names = names or list(value)
                    column = column or layout.likely_column
                    if column:
                        value = _field(value, column)
                        found |= value is not _ABSENT
                elif layout.column and value is not None:
                    raise InputError(f"not a JSON object, so it has no field '{column}'")
                text = _text(value, column, layout.flag)
            except InputError as error:
                # In some code pages, a character's second byte is a backslash.
                cause = file.charset_advice(layout.flag) if UNDECODABLE in text else str(error)
                raise file.error(line, cause) from None
            yield line, text
    if names and not found:
        raise InputError(
            f"{file.name} has no field '{column}': "
            f"choose one of {listing(names)} with {layout.flag}column"
        )
