"""Binary formats, known by their first bytes."""

import re

PIPE_IT = "unpack it, or pipe it in and give - as the file"
EXPORT_IT = "export it as CSV"
_GIVE_TEXT = "give a file of lines, a table or JSON"

# A signature that text could begin with also takes in a byte that text would not have.
_COLUMNAR = {
    rb"PAR1[\0-\x08\x15-\x1a]": "Parquet",
    rb"ARROW1\0\0": "Arrow",
    rb"\xff\xff\xff\xff...\0": "Arrow stream",
}
_REFUSED = {
    PIPE_IT: {
        rb"\xfd7zXZ\0": "compressed with xz",
        rb"\x28\xb5\x2f\xfd": "compressed with zstd",
        rb"BZh.1AY&SY": "compressed with bzip2",
        rb"\x04\x22\x4d\x18": "compressed with LZ4",
        rb"\xff\x06\0\0sNaPpY": "compressed with Snappy",
        rb"\x1f\x8b\x08|PK\x03\x04": "compressed twice",
        rb".{257}ustar(\x0000|  \0)": "a tar archive",
        rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive",
        rb"Rar!\x1a\x07": "a RAR archive",
    },
    EXPORT_IT: {
        rb"SQLite format 3\0": "an SQLite database",
        rb".{8}DUCK.\0": "a DuckDB database",
        rb"PGDMP\x01": "a PostgreSQL dump",
        rb"\xd0\xcf\x11\xe0": "an Office document",
        # pyarrow can read version 1, but crashes on a damaged file. Version 2 is an Arrow file.
        rb"FEA1.{0,64}\0": "in version 1 of Feather, and only version 2 is read",
        rb"Obj\x01": "an Avro file",
        rb"ORC.{0,16}[\0-\x08]": "an ORC file",
        rb"\x89HDF\r\n": "an HDF5 file",
        rb"\x93NUMPY": "a NumPy array",
        rb"\x80[\x04\x05]\x95|\x80[\x02\x03][\]}c(]": "a Python pickle",
        rb"(RDX[23]\n)?X\n\0\0\0[\x02\x03]": "an R data file",
        rb"<stata_dta>": "a Stata file",
        rb"\$FL[23]@\(#\)": "an SPSS file",
        rb"\0{12}\xc2\xea\x81\x60": "a SAS file",
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n..\0\0": "a packet capture",
        rb"ElfFile\0": "a Windows event log",
        rb"LPKSHHRH": "a systemd journal",
    },
    _GIVE_TEXT: {
        rb"%PDF-\d\.\d": "a PDF document",
        rb"\x89PNG\r\n": "a PNG image",
        rb"\xff\xd8\xff": "a JPEG image",
        rb"\x7fELF": "a program",
    },
}


def columnar(start: bytes) -> str | None:
    """The name of the format, if it is one that pyarrow reads."""
    return _match(_COLUMNAR, start)


def refusal(start: bytes) -> str | None:
    """What the file is and what to do about it, if its format is known and is not read."""
    for remedy, formats in _REFUSED.items():
        if name := _match(formats, start):
            return f"{name}: {remedy}"
    return None


def _match(formats: dict[bytes, str], start: bytes) -> str | None:
    return next((name for mark, name in formats.items() if re.match(mark, start, re.DOTALL)), None)
