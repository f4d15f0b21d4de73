"""A program that reports its uncaught exceptions: python uncaught.py TASK.toml FOLDER [PORT]

It fails if PORT is missing or is no number. The task needs a `--max-bytes` of about 63.
"""

import sys
import traceback

import poplar


def report_uncaught(reporter: poplar.Reporter) -> None:
    usual = sys.excepthook

    def hook(kind, error, trace):
        # Many people share a class and a function. A message or a path is often one person's own.
        if issubclass(kind, Exception) and (frames := traceback.extract_tb(trace)):
            reporter.record(f"{kind.__name__} in {frames[-1].name}")
        usual(kind, error, trace)

    sys.excepthook = hook


def read_port(arguments: list[str]) -> int:
    return int(arguments[0])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    task, folder, *arguments = sys.argv[1:]
    # It also sends what earlier runs have left, and holds up the exit by 2 seconds at most.
    report_uncaught(poplar.Reporter(task, folder))
    print("The port is", read_port(arguments))
