"""Puts the build of the core that SANITIZED_CORE names in place of the installed one.

As a pytest plugin it does no more. As a program it commits a fault that the sanitizer must report.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import module_from_spec, spec_from_file_location
from threading import Barrier

NAME = "poplar.crypto._native"

assert NAME not in sys.modules, "the installed core was loaded first"
native = sys.modules[NAME] = module_from_spec(
    spec_from_file_location(NAME, os.environ["SANITIZED_CORE"])
)
ffi, lib = native.ffi, native.lib


def overflow():
    elements = ffi.new("uint8_t[]", 8)
    lib.poplar_field_valid(lib.POPLAR_FIELD64, elements, 2)


def misalign():
    scheme = ffi.cast("poplar_scheme *", (memory := ffi.new("uint8_t[]", 100)) + 1)
    lib.poplar_vdaf_id(scheme)
    ffi.release(memory)


def exceed():
    """A value correction above the modulus, which `well_formed` would have refused."""
    import numpy as np

    from poplar.crypto.aggparam import AggParam
    from poplar.crypto.scheme import Kind, Scheme
    from poplar.engine.batch import LocalBatch

    scheme = Scheme(Kind.POPLAR1, 9)
    batch = LocalBatch(scheme, 0, bytes(32), b"")
    sizes = 16, scheme.public_share_size, scheme.input_share_size
    batch.add(*(np.full((1, size), 0xFF, np.uint8) for size in sizes))
    batch.sketch(AggParam(7, [bytes([n]) for n in range(256)]))


def race():
    """The GIL orders calls that do not overlap, so these are long, and start together."""
    count, barrier = 200, Barrier(2)
    elements, out = (ffi.new("uint8_t[]", 32 * count) for _ in range(2))

    def write(_):
        for _ in range(100):
            barrier.wait()
            lib.poplar_field_inv(lib.POPLAR_FIELD255, elements, count, out)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(2)))


if __name__ == "__main__":
    {"overflow": overflow, "misalign": misalign, "exceed": exceed, "race": race}[sys.argv[1]]()
