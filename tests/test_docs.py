"""Runs the examples in the README and the manual.

Each page gets a temporary folder that holds a copy of examples/. Its blocks run there in order,
unless the line before the fence is `<!-- not run: reason -->`.

- `python` blocks share one interpreter, so a later block sees an earlier one's names. A block that
  starts with `>>>` is a doctest.
- In a `console` block, lines that start with `$ ` are commands, which share one shell; a line that
  ends in a backslash goes on, as does a here-document. Every command must succeed, unless the
  output shown for it has a line that starts with `poplar: error:`; then it must print that line.
  A command that ends in `--csv` must print the output shown for it. Other output is not compared:
  it holds timings and noise.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    *(ROOT / name for name in ("README.md", "CHANGELOG.md", "SECURITY.md")),
    *sorted((ROOT / "docs").glob("*.md")),
]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
NOT_RUN = re.compile(r"<!-- not run: \S.* -->")
COMMAND = re.compile(
    r"^\$ (?P<command>(?:.*\\\n)*"
    r"(?:.*<<-? ?['\"]?(?P<end>\w+)['\"]?.*\n(?:.*\n)*?(?P=end)\n|.*\n))"
    r"(?P<output>(?:(?!\$ ).*\n)*)",
    re.MULTILINE,
)

# Keeps one namespace alive, and runs a block each time that the shell names one.
INTERPRETER = """
import doctest, sys, traceback
scope = {"__name__": "__main__"}
with open(sys.argv[1]) as requests, open(sys.argv[2], "w", buffering=1) as replies:
    for request in requests:
        path = request.strip()
        code = open(path, encoding="utf-8").read()
        try:
            if code.lstrip().startswith(">>>"):
                test = doctest.DocTestParser().get_doctest(code, scope, path, path, 0)
                failed = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(
                    test, clear_globs=False
                ).failed
                scope = test.globs
            else:
                failed = exec(compile(code, path, "exec"), scope)
        except BaseException:
            failed = traceback.print_exc() or True
        sys.stdout.flush()
        print("failed" if failed else "ok", file=replies)
"""


@dataclass(frozen=True)
class Block:
    language: str
    line: int
    code: str


def blocks(text: str) -> Iterator[Block]:
    for match in FENCE.finditer(text):
        indent, language, code = match.groups()
        before = text[: match.start()].splitlines()
        if language in ("python", "console") and not NOT_RUN.search("".join(before[-1:])):
            yield Block(language, len(before) + 1, re.sub(f"(?m)^{indent}", "", code))


def script(found: list[Block], scratch: Path) -> str:
    here = shlex.quote(str(scratch))
    steps = ["set -e -o pipefail"]
    if any(block.language == "python" for block in found):
        (scratch / "interpreter.py").write_text(INTERPRETER)
        steps += [
            f"mkfifo {here}/requests {here}/replies",
            f"{shlex.quote(sys.executable)} {here}/interpreter.py {here}/requests {here}/replies &",
            f"disown; exec 8> {here}/requests 9< {here}/replies",
        ]
    for block in found:
        steps.append(f"echo '--- the block on line {block.line}'")
        if block.language == "python":
            (scratch / f"line_{block.line}.py").write_text(block.code, encoding="utf-8")
            steps.append(f"echo {here}/line_{block.line}.py >&8; read -r reply <&9")
            steps.append('test "$reply" = ok')
            continue
        commands = list(COMMAND.finditer(block.code))
        assert commands, f"the console block on line {block.line} has no line that starts with '$ '"
        for command in commands:
            error = re.search("^poplar: error:.*", command["output"], re.MULTILINE)
            if error:
                steps += [
                    f"if {{ {command['command']}}} 2> {here}/error; then exit 1; fi",
                    f"cat {here}/error; grep -qxF -- {shlex.quote(error[0])} {here}/error",
                ]
            elif command["command"].endswith(" --csv\n") and command["output"]:
                shown = shlex.quote(command["output"])
                steps.append(f"{{ {command['command']}}} | diff <(printf %s {shown}) -")
            else:
                # Without the last line, a failure on the left of && would pass unseen.
                steps += [command["command"], "test $? = 0"]
    return "\n".join(steps) + "\n"


def run_page(text: str, folder: Path) -> tuple[int, str]:
    """The exit status of a page's examples, and all that they printed."""
    work, scratch = folder / "work", folder / "scratch"
    shutil.copytree(ROOT / "examples", work / "examples")
    scratch.mkdir()
    (scratch / "page.sh").write_text(script(list(blocks(text)), scratch), encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (scratch / "log").open("wb") as log:
        shell = subprocess.Popen(
            ["bash", scratch / "page.sh"],
            cwd=work,
            env={**os.environ, "PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = shell.wait(timeout=300)
        finally:
            # Whatever the examples left running in the background is in the shell's group.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
    return status, (scratch / "log").read_text(errors="replace")


# The deployment walk-through needs two hosts, and has a test of its own.
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.name != "deployment.md" and any(blocks(p.read_text("utf-8")))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    status, log = run_page(page.read_text("utf-8"), tmp_path)
    assert status == 0, log[-6000:]


def prose(page: Path) -> str:
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page: Path) -> set[str]:
    """As GitHub derives them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((name, anchor))
    assert broken == []


@pytest.mark.parametrize(
    ("page", "passes"),
    [
        ("```python\nx = 1\n```\n```python\nassert x == 1\n```\n", True),
        ("```python\nassert 1 == 2\n```\n", False),
        ("```python\n>>> 1 + 1\n3\n```\n", False),
        ("<!-- not run: it fails -->\n```python\nassert 1 == 2\n```\n", True),
        (
            "```console\n$ cat > f <<EOF\nx\nEOF\n```\n```python\nassert open('f').read(1)\n```\n",
            True,
        ),
        ("```console\n$ true \\\n  && false\n$ true\n```\n", False),
        ("```console\n$ false && true\n$ true\n```\n", False),
        ("```console\n$ echo a --csv\na --csv\n```\n", True),
        ("```console\n$ echo a --csv\nb --csv\n```\n", False),
        ("```console\n$ false | cat\n```\n", False),
        ("```console\n$ echo 'poplar: error: a' >&2; false\npoplar: error: a\n```\n", True),
        ("```console\n$ echo 'poplar: error: a' >&2; false\npoplar: error: b\n```\n", False),
    ],
)
def test_a_wrong_example_fails_its_page(page, passes, tmp_path):
    status, log = run_page(page, tmp_path)
    assert (status == 0) == passes, log
