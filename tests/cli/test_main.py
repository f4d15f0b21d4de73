import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

from poplar.cli.main import main
from tests.cli.running import POPLAR, document, poplar

REFERENCE = (Path(__file__).parents[2] / "docs/commands.md").read_text("utf-8")
FLAG = re.compile(r"`(--[a-z][a-z-]*)")


def commands(group=main, path="poplar"):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


COMMANDS = {"poplar": main, **dict(commands())}


def flags(command):
    return {flag for param in command.params for flag in param.opts if flag.startswith("--")}


def section(marks, title):
    found = re.search(rf"(?ms)^{marks} {title}\n(.*?)(?=^#|\Z)", REFERENCE)
    assert found, f"docs/commands.md has no section {title!r}"
    return found[1]


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_covers_every_flag_of_every_command(name):
    own = section("##", name)
    shared = [section("###", title) for title in re.findall(r"\[([A-Z][\w ]+)\]\(#", own)]
    assert flags(COMMANDS[name]) - set(FLAG.findall(own + "".join(shared))) == set()


def test_the_reference_has_no_flag_that_does_not_exist():
    real = {"--help"}.union(*map(flags, COMMANDS.values()))
    assert set(FLAG.findall(REFERENCE)) - real == set()


def test_the_reference_covers_every_json_field():
    fields = document("demo", "--clients", 10, "--bits", 4)
    assert [field for field in fields if f"`{field}`" not in section("###", "Output")] == []


@pytest.mark.parametrize("name", ["demo", "heavy-hitters", "histogram"])
def test_help_says_that_one_machine_gives_no_privacy(name):
    assert "gives no privacy" in " ".join(poplar(name, "--help").stdout.split())


def test_help_loads_nothing_heavy():
    code = (
        "import sys\nfrom poplar.cli.main import main\n"
        "try: main(['--help'])\nfinally: print(*sys.modules, file=sys.stderr)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stderr.split())
    assert "click" in loaded
    heavy = {"numpy", "rich", "cffi", "aiohttp", "cryptography", "opendp", "ray", "poplar.crypto"}
    assert loaded & heavy == set()


def test_version_names_the_back_end(backend):
    expected = rf"poplar (\d\S+|from a source tree) \(back end: {backend}\)\n"
    assert re.fullmatch(expected, poplar("--version").stdout)


def test_an_unknown_back_end_is_bad_input(monkeypatch):
    monkeypatch.setenv("POPLAR_BACKEND", "abacus")
    for args in (["--version"], ["demo", "--clients", 5]):
        run = poplar(*args)
        assert (run.exit_code, run.stderr.count("\n")) == (2, 1)
        assert "abacus" in run.stderr


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("dmo", "No such command 'dmo'"),
        ("demo --clients many", "'many' is not a whole number from 1 to 100,000,000"),
        ("demo --bits 0", "--bits"),
        ("demo --bits 65537", "--bits"),
        ("demo --threads 0", "--threads"),
        ("demo --stride 9", "stride must be a whole number from 1 to 8"),
        ("demo --memory lots", "not a size such as"),
        ("demo --threshold 0", "more than zero"),
        ("demo --threshold 101%", "at most 100%"),
        ("demo --clients 5 --threshold 6", "no string can reach --threshold 6 among 5 clients"),
        ("demo --json --csv", "one of --json and --csv"),
        ("demo --epsilon 1", "both --epsilon and --delta"),
        ("demo --epsilon nan --delta 1e-9", "epsilon must be"),
        ("demo --epsilon 1 --delta tiny", "not a number such as"),
        ("demo --html no/such/folder/page.html", "not a writable folder"),
        ("demo --html -", "needs a file's name"),
        ("heavy-hitters - --threshold 1 --encoding cp1252", "code page goes in --charset"),
        ("heavy-hitters -", "Missing option '--threshold'"),
        ("heavy-hitters absent\x1b.txt --threshold 1", r"absent\x1b.txt: No such file"),
        ("heavy-hitters . --threshold 1", "Is a directory"),
        ("heavy-hitters - --threshold 1 --charset base64", "not a charset"),
        ("heavy-hitters - --threshold 1 --delimiter ab", "one character"),
        ("histogram - --candidates -", "cannot both be standard input"),
        ("plan --clients 5 --threshold 1 --bits 8 --max-bytes 1", "leave out --bits"),
    ],
)
def test_bad_usage_gets_one_line_and_status_2(args, cause):
    run = poplar(*args.split())
    assert (run.exit_code, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert run.stderr.startswith("poplar: error: ")
    assert cause in run.stderr


def test_a_closed_pipe_ends_the_command_quietly():
    read_end, write_end = os.pipe()
    os.close(read_end)
    with os.fdopen(write_end, "wb") as closed:
        run = subprocess.run(
            [POPLAR, "demo", "--clients", "20", "--bits", "8"],
            stdout=closed,
            stderr=subprocess.PIPE,
        )
    assert (run.returncode, run.stderr) == (1, b"")


def test_notes_stay_out_of_the_result_when_standard_error_is_closed():
    command = f"printf 'a\\n\\n' | '{POPLAR}' heavy-hitters - --threshold 1 --csv 2>&-"
    assert subprocess.check_output(command, shell=True) == b"value,count\na,1\n"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_the_output_is_a_failure():
    with Path("/dev/full").open("wb") as full:
        run = subprocess.run(
            [POPLAR, "demo", "--clients", "20", "--bits", "8"], stdout=full, stderr=subprocess.PIPE
        )
    assert (run.returncode, run.stderr) == (1, b"poplar: error: No space left on device\n")


@pytest.mark.skipif(sys.platform != "linux", reason="macOS has too old a bash")
def test_bash_completes_commands_flags_and_choices():
    script = """
        eval "$(poplar completion bash)"
        try() {
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMPREPLY=()
            _poplar_completion poplar
            echo "${COMPREPLY[@]}"
        }
        try poplar h; try poplar demo --thr; try poplar plan --noise l
    """
    env = {**os.environ, "PATH": f"{Path(POPLAR).parent}:{os.environ['PATH']}"}
    run = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)
    assert run.stdout == "heavy-hitters histogram history\n--threshold --threads\nlaplace\n"


def test_a_repeated_flag_is_warned_of():
    flags = "--threshold", 1, "--column", "a", "--column", "b"
    run = poplar("heavy-hitters", "-", *flags, stdin="a,b\nx,y\n")
    assert run.exit_code == 0 and "warning: --column is given 2 times" in run.stderr
