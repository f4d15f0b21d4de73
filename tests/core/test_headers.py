"""Each header of the core names what it needs, so that it can be read and compiled alone."""

import os
import platform
import shlex
import subprocess
from pathlib import Path

import pytest

CORE = Path(__file__).parents[2] / "csrc"
# These two use one CPU's intrinsics, and choose the number of lanes themselves.
ISA_HEADERS = {"avx2.h": ("x86_64",), "neon.h": ("aarch64", "arm64")}
HEADERS = sorted(CORE.rglob("*.h"))
GENERIC = [header for header in HEADERS if header.name not in ISA_HEADERS]


def errors(headers, *flags):
    """What the compiler says of a file that includes these. A missing declaration is an error."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    strict = ["-std=c11", "-DPOPLAR_DEBUG", "-Werror=implicit-function-declaration"]
    source = "".join(f'#include "{header}"\n' for header in headers)
    command = [*compiler, *strict, *flags, "-fsyntax-only", "-xc", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    return done.stderr if done.returncode else ""


@pytest.mark.parametrize("header", HEADERS, ids=lambda path: str(path.relative_to(CORE)))
def test_a_header_compiles_alone_and_may_be_included_twice(header):
    if platform.machine() not in ISA_HEADERS.get(header.name, [platform.machine()]):
        pytest.skip("the header is for another CPU")
    assert not errors([header, header], *["-mavx2"] * (header.name == "avx2.h"))


@pytest.mark.parametrize("headers", [GENERIC, GENERIC[::-1]], ids=["forwards", "backwards"])
def test_a_back_end_may_include_the_headers_in_any_order(headers):
    assert not errors(headers, "-DLANES=2")


def test_a_header_that_leaves_out_an_include_is_noticed(tmp_path):
    header = tmp_path / "careless.h"
    header.write_text("static inline int f(void) { return prefix_size(0); }\n")
    assert "prefix_size" in errors([header])
    assert not errors([CORE / "util.h", header])
