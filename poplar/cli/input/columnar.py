"""Parquet, and Arrow's files and streams, through pyarrow."""

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
from pyarrow import compute, parquet

from poplar.cli.input import names
from poplar.cli.input.layout import Column, Layout
from poplar.cli.input.reading import Reading
from poplar.cli.input.textfile import MARK_UNDECODABLE
from poplar.cli.input.unpack import File
from poplar.errors import InputError

# The rows that become Python strings at a time.
_ROWS = 1024
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())

# A column's way down from the top of the schema: an index for each level of structs.
_Path = tuple[int, ...]


def read(file: File, kind: str, layout: Layout) -> Reading:
    """A null is empty, and other values are written as Arrow's own CSV has them."""
    number = 0
    with file.open() as stream:
        try:
            for arrays in _arrays(file, kind, stream, layout):
                for start in range(0, len(arrays[0]), _ROWS):
                    parts = [_strings(array.slice(start, _ROWS), layout) for array in arrays]
                    for cells in zip(*parts, strict=True):
                        number += 1
                        yield f"row {number}", list(cells)
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{file.name} cannot be read as {kind}, and may be damaged or cut off: {cause}"
            ) from None


def _arrays(file: File, kind: str, stream: IO[bytes], layout: Layout) -> Iterator[list[Any]]:
    """The layout's columns, a batch of rows at a time."""
    for schema, batches in _tables(file, kind, stream, layout):
        paths = _wanted(file, schema, layout)
        for batch in batches:
            arrays = [batch.column(path[0]) for path in paths]
            for array in arrays:
                # Arrow trusts a file's offsets until it is told to check them.
                array.validate(full=True)
            yield [
                compute.struct_field(array, list(path[1:])) if path[1:] else array
                for array, path in zip(arrays, paths, strict=True)
            ]


def _tables(
    file: File, kind: str, stream: IO[bytes], layout: Layout
) -> Iterator[tuple[Any, Iterator[Any]]]:
    """Each table's schema and batches. Only streams that were joined make more than one."""
    if kind == "Parquet":
        source = parquet.ParquetFile(
            stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        schema = source.schema_arrow
        tops = {schema.names[path[0]] for path in _wanted(file, schema, layout)}
        # Only the wanted columns are decoded. pyarrow takes a dot in a name for a path, though.
        plain = len(set(schema.names)) == len(schema) and not any("." in n for n in schema.names)
        chosen = [name for name in schema.names if name in tops] if plain else None
        if chosen:
            schema = pa.schema([schema.field(name) for name in chosen])
        yield schema, source.iter_batches(_ROWS, columns=chosen, use_threads=False)
    elif kind == "Arrow":
        source = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
        yield source.schema, map(source.get_batch, range(source.num_record_batches))
    else:
        while stream.read(1):
            stream.seek(stream.tell() - 1)
            source = pa.ipc.open_stream(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
            yield source.schema, iter(source)


def _leaves(fields: Any, prefix: str = "", path: _Path = ()) -> Iterator[tuple[str, _Path, Any]]:
    for index, field in enumerate(fields):
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, f"{prefix}{field.name}.", (*path, index))
        else:
            yield prefix + field.name, (*path, index), field.type


def _wanted(file: File, schema: Any, layout: Layout) -> list[_Path]:
    leaves = list(_leaves(schema))
    every = [name for name, _, _ in leaves]
    usable = [n for n, _, kind in leaves if not pa.types.is_nested(kind) and every.count(n) == 1]

    def refusal(cause: str, flag: str) -> InputError:
        choice = names.choice(usable, flag) or ", and none of plain values"
        return InputError(f"{file.name} {cause}{choice}")

    columns = layout.columns
    if len(every) == 1 and not layout.first_named:
        columns = [Column(f"{layout.flag}column", every[0])]
    if not columns:
        raise refusal("has columns", f"{layout.flag}column")
    wanted = []
    for flag, name, _ in columns:
        found = names.find(name, every)
        if len(found) != 1:
            raise refusal(f"has {'several columns like' if found else 'no column'} '{name}'", flag)
        if every[found[0]] not in usable:
            raise refusal(f"has a list or a map in each row of '{name}'", flag)
        wanted.append(leaves[found[0]][1])
    return wanted


def _strings(array: Any, layout: Layout) -> list[str]:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if array.type == pa.uuid():
        return ["" if value is None else str(value) for value in array.to_pylist()]
    if array.type in _BYTES or pa.types.is_fixed_size_binary(array.type):
        charset = layout.charset or "utf-8"
        return [(value or b"").decode(charset, MARK_UNDECODABLE) for value in array.to_pylist()]
    return [value or "" for value in array.cast(pa.large_string()).to_pylist()]
