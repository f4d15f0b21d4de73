"""Decides which format a file is in, from the flags, its name and its first bytes."""

from contextlib import closing
from dataclasses import replace

from poplar._extras import require
from poplar.cli.input import jsontext, logs, records, signatures, tables
from poplar.cli.input.header import Top
from poplar.cli.input.layout import Layout
from poplar.cli.input.reading import Format, Reading
from poplar.cli.input.textfile import TextFile, charset_advice
from poplar.cli.input.unpack import File
from poplar.cli.text import note
from poplar.errors import InputError

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
# The settings that only a table in text has.
_TABLE_SETTINGS = ("delimiter", "header_line", "max_fields", "no_quotes")


def choose(file: File, layout: Layout) -> tuple[Format, str]:
    """The file's format, and what to say of a value whose bytes could not be decoded."""
    if kind := signatures.columnar(file.start):
        require("arrow", f"{file.name} is in the {kind} format, which")
        from poplar.cli.input import columnar

        _warn_of_unused(file.name, layout, kind, "format", "skip_lines", *_TABLE_SETTINGS)
        advice = charset_advice(layout.charset or "utf-8", layout.flag)
        return lambda _: columnar.read(file, kind, layout), advice
    if refusal := signatures.refusal(file.start):
        raise InputError(f"{file.name} is {refusal}")
    text = TextFile(file, layout)
    return _text_format(text, layout), text.undecodable


def _text_format(file: TextFile, layout: Layout) -> Format:
    named = layout.first_named
    splits = bool(layout.delimiter or layout.max_fields) or layout.header_line is not None
    name = layout.format or (None if splits else _json_format(file, layout))
    if name in ("json", "jsonl"):
        _warn_of_unused(file.name, layout, "JSON", *_TABLE_SETTINGS)
        parse = jsontext.items if name == "json" else jsontext.lines
        detected = replace(layout, format=name)
        return lambda _: records.read(file, parse(file, layout), detected)
    if name != "lines":
        if logs.is_log(file, layout):
            return lambda remarks: logs.read(file, layout, remarks)
        top = Top(file, layout)
        if name or named or splits or file.suffix in _TABLE_SUFFIXES or top.is_table():
            header = top.header()
            return lambda remarks: tables.read(file, header, layout, remarks)
    if named:
        raise InputError(f"{layout.flag}format lines has no {named.flag}")
    _warn_of_unused(file.name, layout, "whole lines", *_TABLE_SETTINGS)
    return lambda _: _lines(file, layout)


def _json_format(file: TextFile, layout: Layout) -> str | None:
    with file.stream(layout.skip_lines) as text:
        start = text.read(1 << 16).lstrip()
    named = file.suffix == ".json"
    if jsontext.is_array(start, expected=bool(layout.column)) or (named and start[:1] == "["):
        return "json"
    first = next((line for line in file.head(layout.skip_lines) if not line.isspace()), "")
    if jsontext.is_object(first):
        return "jsonl"
    if jsontext.is_indented_object(start) or (named and start[:1] == "{"):
        return "json"
    if layout.column and start.startswith('{"'):
        return "json"
    return "jsonl" if file.suffix in _JSON_SUFFIXES else None


def _lines(file: TextFile, layout: Layout) -> Reading:
    with closing(file.lines(layout.skip_lines)) as lines:
        for number, line in lines:
            yield f"line {number}", [line.rstrip("\r\n")]


def _warn_of_unused(name: str, layout: Layout, kind: str, *settings: str) -> None:
    for setting in settings:
        if getattr(layout, setting) != getattr(Layout, setting):
            flag = layout.flag + setting.replace("_", "-")
            note(f"warning: {name} is read as {kind}, so {flag} has no effect")
