"""From a file's bytes to its text: the charset, and lines of a bounded length."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice

from poplar.cli.input.layout import Layout
from poplar.cli.input.signatures import EXPORT_IT
from poplar.cli.input.unpack import File
from poplar.cli.text import note
from poplar.errors import InputError

# Room for the longest string, 4 MiB, in hex and beside other columns.
MAX_LINE = 16 << 20
# The separators in one row or JSON record. Parsed, tiny fields take some 30 times their size.
MAX_PARTS = 1 << 20
# The format and the header are looked for in this much of the file.
HEAD_LINES = 200
_HEAD_CHARACTERS = 1 << 20

# Stands for bytes that the charset cannot decode. They matter only if they lie in a value.
UNDECODABLE = "\udcff"
MARK_UNDECODABLE = "poplar-undecodable"
codecs.register_error(MARK_UNDECODABLE, lambda error: (UNDECODABLE, getattr(error, "end", 0)))

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The control bytes that are neither white space, a terminal's escape, nor a separator.
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x1a]")


def charset_advice(charset: str, flag: str) -> str:
    return (
        f"not valid {charset}: name the file's code page with {flag}charset, "
        "such as cp1252 (Western Windows), cp1251 or gbk"
    )


class TextFile:
    """A file's text, one reading at a time. Line ends stay as they are."""

    def __init__(self, file: File, layout: Layout) -> None:
        self.name, self.suffix = file.name, file.suffix
        self._file = file
        marked = next((name for mark, name in _MARKS.items() if file.start.startswith(mark)), None)
        self._charset = marked or _unmarked_charset(file, layout)
        # What to say of a value that holds UNDECODABLE. The flag would not outrank a mark.
        self.undecodable = (
            f"not valid {marked.removesuffix('-sig')}, which the file's byte-order mark declares"
            if marked
            else charset_advice(self._charset, layout.flag)
        )

    def lines(self, skipped: int = 0) -> Generator[tuple[int, str], None, None]:
        """The lines after the first `skipped`, with their numbers."""
        with self._text() as text:
            yield from islice(self._numbered(text), skipped, None)

    def head(self, skipped: int = 0) -> list[str]:
        """The first few of those lines."""
        head: list[str] = []
        size = 0
        with closing(self.lines(skipped)) as lines:
            for _, line in islice(lines, HEAD_LINES):
                head.append(line)
                if (size := size + len(line)) > _HEAD_CHARACTERS:
                    break
        return head

    @contextmanager
    def stream(self, skipped: int = 0) -> Iterator[io.TextIOWrapper]:
        """The text after the first `skipped` lines, for a format whose lines have no bound."""
        with self._text() as text:
            for _ in islice(self._numbered(text), skipped):
                pass
            yield text

    def error(self, line: int, cause: str) -> InputError:
        return self._file.error(f"line {line}", cause)

    @contextmanager
    def _text(self) -> Iterator[io.TextIOWrapper]:
        with self._file.open() as stream:
            text = io.TextIOWrapper(stream, self._charset, MARK_UNDECODABLE, newline="")
            try:
                yield text
            finally:
                text.detach()

    def _numbered(self, text: io.TextIOWrapper) -> Iterator[tuple[int, str]]:
        number = 0
        while line := text.readline(MAX_LINE + len("\r\n")):
            number += 1
            if len(line) > MAX_LINE and len(line.rstrip("\r\n")) > MAX_LINE:
                raise self.error(number, f"longer than {MAX_LINE:,} characters")
            yield number, line


def _unmarked_charset(file: File, layout: Layout) -> str:
    start, given = file.start, layout.charset and codecs.lookup(layout.charset).name
    if given and given not in ("utf-16", "utf-32"):
        return given
    # Without a mark, the line ends show UTF-16 and its byte order.
    if given != "utf-32":
        units = [start[i : i + 2] for i in range(0, len(start), 2)]
        for charset in ("utf-16-le", "utf-16-be"):
            ends = units.count("\n".encode(charset)) + units.count("\r".encode(charset))
            if len(start) % 2 == 0 and ends > 0.9 * (start.count(b"\n") + start.count(b"\r")):
                note(f"{file.name}: no byte-order mark; read as {charset}")
                return charset
    if given:
        return f"{given}-le"
    if not (layout.format or layout.delimiter) and _is_binary(start[:4096]):
        raise InputError(
            f"{file.name} is in a binary format that Poplar does not know: {EXPORT_IT} or, "
            f"if it is text after all, name its charset with {layout.flag}charset"
        )
    return "utf-8"


def _is_binary(start: bytes) -> bool:
    """Strings may hold control bytes, so it takes many, or some beside what is not UTF-8."""
    # A crash can leave a long run of zeros in a log.
    start = re.sub(rb"\0{64,}", b"", start)
    controls = len(_CONTROLS.findall(start))
    if UNDECODABLE in codecs.getincrementaldecoder("utf-8")(MARK_UNDECODABLE).decode(start):
        return controls > max(1, len(start) // 50)
    return controls > max(16, len(start) // 3)
