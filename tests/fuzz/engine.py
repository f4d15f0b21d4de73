"""One Python target under atheris: `engine.py TARGET FAULTS_FOLDER [libFuzzer's arguments]`."""

import logging
import os
import random
import re
import resource
import sys
import traceback
from pathlib import Path

import atheris

from tests.fuzz import support

# Coverage of the libraries that we parse with leads the fuzzer to their rarer errors.
INSTRUMENTED = ["poplar", "gzip", "tomllib", "zipfile"]
TOKEN = re.compile(rb'"[^"\n]*"|[\w.+%-]+|\[[^\[\]]*\]|\{[^{}]*\}')


def recording(check, folder):
    """Saves the first input that fails at each place, and goes on, so that one run finds many."""
    seen = set()

    def run(data):
        try:
            check(data)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [f for f in frames if re.search("/(poplar|fuzz)/", f.filename)][-1]
            name = f"{type(error).__name__}-{Path(ours.filename).stem}-{ours.lineno}"
            if name not in seen:
                seen.add(name)
                (folder / name).write_bytes(data)
                print(f"FAULT {name}", traceback.format_exc(), sep="\n", file=sys.__stderr__)

    return run


def swapping(words):
    """Changing single bytes seldom turns one valid value into another."""

    def mutate(data, max_size, seed):
        draw = random.Random(seed)
        if draw.random() < 0.5:
            return atheris.Mutate(data, max_size)
        token = TOKEN.search(data, draw.randrange(len(data) + 1))
        start, end = token.span() if token else (len(data), len(data))
        return (data[:start] + draw.choice(words) + data[end:])[:max_size]

    return mutate


def main():
    _, name, folder, *flags = sys.argv
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    logging.disable()
    # libFuzzer's limit misses memory that is asked for and never touched.
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    for module in [module for module in sys.modules if module.split(".")[0] in INSTRUMENTED]:
        del sys.modules[module]
    with atheris.instrument_imports(include=INSTRUMENTED):
        target = support.target(name)
    mutator = {"custom_mutator": swapping(target.WORDS)} if hasattr(target, "WORDS") else {}
    # To merge, libFuzzer runs the first argument as a shell command.
    program = f"{sys.executable} -m tests.fuzz.engine {name} {folder}"
    atheris.Setup([program, *flags], recording(target.check, Path(folder)), **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
