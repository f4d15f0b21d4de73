"""The wanted fields of JSON records, as text."""

import json
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from poplar.cli.input import names
from poplar.cli.input.jsontext import Records
from poplar.cli.input.layout import Column, Layout
from poplar.cli.input.reading import Reading
from poplar.cli.input.textfile import HEAD_LINES, TextFile
from poplar.errors import InputError

_ABSENT = object()
# A hint looks at this many of a record's fields, and at this many levels of objects.
_HINT_FIELDS, _HINT_DEPTH = 200, 16


def read(file: TextFile, records: Records, layout: Layout) -> Reading:
    """A field that is null or missing is empty. One that no record has is an error."""
    columns = layout.columns
    found = False
    # The optional columns that no record has had yet, and what to say if none ever does.
    unseen: dict[Column, InputError | None] = {c: None for c in columns if c.optional}
    offered: dict[str, None] = {}
    unwrap = ""
    with closing(records):
        for number, (place, record) in enumerate(records):
            try:
                if not isinstance(record, dict):
                    cells = [_plain_value(record, layout)]
                elif not columns:
                    raise InputError(f"a JSON object{_hint(file, record, '', layout)}")
                elif (value := _field(record, columns[0].name)) is _ABSENT:
                    cells = [""]
                    if not found and (number < HEAD_LINES or not offered):
                        offered |= dict.fromkeys(_usable(record) or [""])
                        unwrap = unwrap or _unwrap(record)
                else:
                    found = True
                    cells = [_cell(file, record, value, columns[0], layout)]
                    if cells[0]:
                        cells += (_other(file, record, c, layout, unseen) for c in columns[1:])
            except InputError as error:
                raise InputError(f"{file.name}, {place}: {error}") from None
            yield place, cells
    if offered and not found:
        flag, name, _ = columns[0]
        choice = names.choice(offered, flag, file.undecodable)
        raise InputError(f"{file.name} has no field '{name}'{choice}{unwrap}")
    if lacking := next(filter(None, unseen.values()), None):
        raise InputError(f"{file.name}: {lacking}")


def _plain_value(record: Any, layout: Layout) -> str:
    if isinstance(record, list):
        raise InputError("a JSON list, where an object or a string belongs")
    if record is not None and (named := layout.first_named):
        raise InputError(f"not a JSON object, so it has no field '{named.name}'")
    return _text(record)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    return "" if value is None else str(value)


def _other(
    file: TextFile,
    record: dict[str, Any],
    column: Column,
    layout: Layout,
    unseen: dict[Column, InputError | None],
) -> str:
    if (value := _field(record, column.name)) is not _ABSENT:
        unseen.pop(column, None)
        return _cell(file, record, value, column, layout)
    if not column.optional or unseen.get(column, True) is None:
        choice = names.choice(_usable(record), column.flag, file.undecodable)
        lacking = InputError(f"there is no field '{column.name}'{choice}")
        if not column.optional:
            raise lacking
        unseen[column] = lacking
    return ""


def _cell(
    file: TextFile, record: dict[str, Any], value: Any, column: Column, layout: Layout
) -> str:
    if not isinstance(value, list | dict):
        return _text(value)
    kind = "a list" if isinstance(value, list) else "an object"
    raise InputError(
        f"'{column.name}' holds {kind}, not one string{_hint(file, record, column.name, layout)}"
    )


def _field(record: Any, name: str) -> Any:
    """The field of that name, or at the end of a path. A key on the path may itself hold dots."""
    if not isinstance(record, dict):
        return _ABSENT
    if (value := _member(record, name)) is not _ABSENT:
        return value
    for dot in (index for index, character in enumerate(name) if character == "."):
        if (value := _field(_member(record, name[:dot]), name[dot + 1 :])) is not _ABSENT:
            return value
    return _ABSENT


def _member(record: dict[str, Any], name: str) -> Any:
    if name in record:
        return record[name]
    keys = list(record)
    found = [keys[index] for index in names.find(name, keys)]
    if len(found) > 1:
        raise InputError(
            f"the fields {names.listing(found)} all match '{name}': give the exact name"
        )
    return record[found[0]] if found else _ABSENT


def _leaves(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, dict) and len(keys) < _HINT_DEPTH:
        for key, inner in value.items():
            yield from _leaves(inner, (*keys, key))
    else:
        yield keys, value


def _usable(record: dict[str, Any]) -> list[str]:
    """The paths that lead to a plain value. Each is tried, so that a hint offers no other."""
    usable = []
    for keys, value in islice(_leaves(record), _HINT_FIELDS):
        path = ".".join(keys)
        try:
            if path and not isinstance(value, list | dict) and _field(record, path) is value:
                usable.append(path)
        except InputError:
            continue
    return usable


def _hint(file: TextFile, record: dict[str, Any], near: str, layout: Layout) -> str:
    """The fields to choose from: those under `near`, if it has any."""
    paths = _usable(record)
    inner = [path for path in paths if names.fold(path).startswith(f"{names.fold(near)}.")]
    flag = next((c.flag for c in layout.other_columns if c.name == near), f"{layout.flag}column")
    if hint := names.choice((near and inner) or paths, flag, file.undecodable):
        hint += names.or_whole_lines(layout) if layout.format == "jsonl" else ""
    return hint + _unwrap(record)


def _unwrap(record: dict[str, Any]) -> str:
    """The end of a hint, for an object that may only wrap a list of the real records."""
    for keys, value in islice(_leaves(record), _HINT_FIELDS):
        if isinstance(value, list) and value and (len(record) == 1 or isinstance(value[0], dict)):
            path = "".join(f".{key if key.isidentifier() else json.dumps(key)}" for key in keys)
            return f"; if the clients are the items of a list, pipe in jq -c '{path}[]'"
    return ""
