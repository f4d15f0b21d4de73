"""Describes the extension module to cffi. Only setup.py runs this, from the project's root."""

import re
from pathlib import Path

from cffi import FFI

CORE = Path("csrc")


def _files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in CORE.rglob(pattern))


# cffi reads declarations and numeric constants, but no other preprocessor line.
_header = (CORE / "poplar.h").read_text(encoding="utf-8")
_declarations = re.sub(r"^#(?!define \w+ \d).*$", "", _header, flags=re.MULTILINE)

builder = FFI()
builder.cdef(_declarations)
builder.set_source(
    "poplar.crypto._native",
    '#include "poplar.h"',
    sources=_files("*.c"),
    depends=_files("*.h"),
    include_dirs=[CORE.as_posix()],
    # Each back end names its own instruction set, so no flag here depends on the CPU.
    extra_compile_args=["-std=c11", "-O2", "-fvisibility=hidden", "-fno-strict-aliasing"],
)
