"""What the checks take from the package's own build, so that the two cannot drift apart.

`flags` prints the compiler flags of a real build, and `binding FILE` writes cffi's C source.
"""

import runpy
import sys
import sysconfig
from unittest import mock

from cffi import FFI

BUILD = "poplar/crypto/_build.py"


def flags():
    with mock.patch.object(FFI, "set_source") as set_source:
        runpy.run_path(BUILD)
    pythons = sysconfig.get_config_vars("CFLAGS", "CCSHARED")
    return " ".join([*pythons, *set_source.call_args.kwargs["extra_compile_args"]])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["flags"]:
            print(flags())
        case ["include"]:
            print(sysconfig.get_path("include"))
        case ["binding", path]:
            runpy.run_path(BUILD)["builder"].emit_c_code(path)
        case _:
            sys.exit(__doc__)
