"""Builds and drives the Rust program in peer/, whose main.rs lists the commands."""

import json
import shutil
import subprocess
from pathlib import Path

CRATE = Path(__file__).parent / "peer"


class PeerError(Exception):
    """The Rust side refused a command."""


class Peer:
    """`peer.name(**fields)` runs one command. Bytes go as hex, and come back as hex."""

    def __init__(self) -> None:
        if shutil.which("cargo") is None:
            raise SystemExit("this needs Rust's cargo: see https://rustup.rs")
        build = ["cargo", "build", "--release", "--locked", "--quiet", "--target-dir", "target"]
        subprocess.run(build, cwd=CRATE, check=True)
        self._process = subprocess.Popen(
            [CRATE / "target/release/prio-peer"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def __enter__(self):
        return self

    def __exit__(self, *exc):
        self._process.communicate()

    def __getattr__(self, command: str):
        def run(**fields):
            line = json.dumps({"command": command, **fields}, default=lambda data: data.hex())
            self._process.stdin.write(line.encode() + b"\n")
            self._process.stdin.flush()
            answer = json.loads(self._process.stdout.readline())
            if "error" in answer:
                raise PeerError(answer["error"])
            return answer["ok"]

        return run
