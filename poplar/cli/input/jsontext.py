"""From JSON text to its records, one at a time: JSON Lines, arrays, and indented objects.

The standard decoder does the parsing, because it can keep each number's spelling.
"""

import json
import re
from collections.abc import Generator
from contextlib import closing
from typing import IO, Any, TypeAlias

from poplar.cli.input.layout import Layout
from poplar.cli.input.names import or_whole_lines
from poplar.cli.input.textfile import MAX_LINE, MAX_PARTS, UNDECODABLE, TextFile
from poplar.errors import InputError

# Each record's place, and the record.
Records: TypeAlias = Generator[tuple[str, Any], None, None]

# Numbers keep their spelling: 1.10 is not 1.1, and no integer is too long.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_SPACE = re.compile("[ \t\r\n\ufeff]*")
_BLOCK = 1 << 16
# A cut this near the end of the text may lie inside one token, such as -Infinity or \ud83d\ude00.
_LONGEST_TOKEN = 12
_TOO_DEEP = "the JSON is nested too deeply"


def _too_intricate(text: str) -> bool:
    return len(text) > MAX_PARTS and sum(map(text.count, ",[{")) > MAX_PARTS


def _may_be_cut_short(error: json.JSONDecodeError) -> bool:
    return len(error.doc) - error.pos < _LONGEST_TOKEN or error.msg.startswith("Unterminated")


def _reason(error: json.JSONDecodeError) -> str:
    return error.msg.removesuffix(" at").removesuffix(" starting")


def is_object(line: str) -> bool:
    try:
        return not _too_intricate(line) and isinstance(_DECODER.decode(line), dict)
    except (ValueError, RecursionError):
        return False


def is_indented_object(start: str) -> bool:
    return bool(re.match(r'\{[ \t]*[\r\n]\s*"[^\r\n]*"\s*:', start))


def is_array(start: str, *, expected: bool) -> bool:
    """Whether a file's start marks an array, and not lines that begin with a bracket.

    Less will do if records are `expected`.
    """
    if re.match(r'\[[ \t]*[\r\n]\s*[{"]', start) or (expected and re.match(r'\[\s*\{\s*"', start)):
        return True
    if not start.startswith("["):
        return False
    try:
        _DECODER.decode(start)
    except json.JSONDecodeError as error:
        # The first item must be whole, so that a short file of lines does not pass for a cut one.
        return _may_be_cut_short(error) and error.msg != "Extra data" and "," in start[: error.pos]
    except RecursionError:
        return False
    return True


def lines(file: TextFile, layout: Layout) -> Records:
    """JSON Lines. An empty line is a null."""
    with closing(file.lines(layout.skip_lines)) as numbered:
        for number, line in numbered:
            try:
                record = None if line.isspace() else _parse_line(line.lstrip("\ufeff"), layout)
            except InputError as error:
                # In some code pages, a character's second byte is a backslash.
                cause = file.undecodable if UNDECODABLE in line else str(error)
                raise file.error(number, cause) from None
            yield f"line {number}", record


def _parse_line(line: str, layout: Layout) -> Any:
    if _too_intricate(line):
        raise InputError(f"over {MAX_PARTS:,} commas and brackets in one line of JSON")
    try:
        record = _DECODER.decode(line)
    except json.JSONDecodeError as error:
        if line.strip() in ("[", "{"):
            raise _other_format(layout) from None
        cause = f"not valid JSON at column {error.colno} ({_reason(error)})"
        raise InputError(f"{cause}: mend it{or_whole_lines(layout)}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    # Without the flag, an array would have been detected, so these are lists in place of records.
    if layout.format and isinstance(record, list):
        raise _other_format(layout)
    return record


def _other_format(layout: Layout) -> InputError:
    return InputError(
        "JSON Lines has one object on each line: "
        f"for an array or for indented objects, give {layout.flag}format json"
    )


def items(file: TextFile, layout: Layout) -> Records:
    """The items of an array. Objects, and arrays of them, may also follow one another."""
    with file.stream(layout.skip_lines) as stream:
        text = _Scanner(file, stream, layout.skip_lines + 1)
        while text.peek():
            if not text.take("["):
                yield text.item()
                continue
            if not text.take("]"):
                yield text.item()
                while text.take(","):
                    yield text.item()
                if not text.take("]"):
                    cause = "lacks a comma here" if text.peek() else "is never closed"
                    raise file.error(text.line, f"not valid JSON: the array {cause}")
            # Arrays of plain values, one after another, are more likely rows than pages of a list.
            if text.peek() and not layout.column:
                raise file.error(text.line, "more follows the end of the JSON array")


class _Scanner:
    """Holds only as much of a text as its next item needs."""

    def __init__(self, file: TextFile, stream: IO[str], line: int) -> None:
        self.line = line
        self._file, self._stream = file, stream
        self._text = ""
        self._at = self._items = 0

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            assert space is not None
            self._advance(space.end())
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        if found := self.peek() == character:
            self._at += 1
        return found

    def item(self) -> tuple[str, Any]:
        self.peek()
        self._items += 1
        place = f"line {self.line}, item {self._items}"
        while True:
            try:
                record, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                if _may_be_cut_short(error) and self._read_more():
                    continue
                undecodable = UNDECODABLE in self._text[self._at : error.pos + 1]
                self._advance(error.pos)
                cause = f"not valid JSON: {_reason(error)} in item {self._items}"
                cause = self._file.undecodable if undecodable else cause
                raise self._file.error(self.line, cause) from None
            except RecursionError:
                raise self._file.error(self.line, _TOO_DEEP) from None
            # A number that ends near the end of the text may go on.
            if len(self._text) - end >= _LONGEST_TOKEN or not self._read_more():
                self._advance(end)
                return place, record

    def _advance(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def _read_more(self) -> bool:
        held = self._text[self._at :]
        if len(held) > MAX_LINE or _too_intricate(held):
            raise self._file.error(
                self.line,
                f"a JSON item of over {MAX_LINE:,} characters, or {MAX_PARTS:,} commas and "
                "brackets; if it wraps the records, pipe them in with jq -c '.NAME[]'",
            )
        # The step grows with the item, so that a long one is parsed only a few times.
        if block := self._stream.read(min(max(_BLOCK, len(held)), MAX_PARTS // 2)):
            self._text, self._at = held + block, 0
        return bool(block)
