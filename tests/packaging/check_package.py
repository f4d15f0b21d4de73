"""Builds the distributions, installs them outside the checkout, and uses them.

This needs the package index and compiles the core, so pytest runs it only when it is named, as
`make package` does. `make package-short` leaves out the tests that are marked `full`.
"""

import csv
import json
import re
import shlex
import shutil
import socket
import sys
import tarfile
import tomllib
import zipfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.packaging.environments import Environment, find_python, run

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
NAME, VERSION = SETTINGS["project"]["name"], SETTINGS["project"]["version"]
PYTHONS = ["3.11", "3.12", "3.13"]
HOST = "127.0.0.1"
CRASHES = ROOT / "examples/crashes.csv"
CREATE = "task create task --leader http://127.0.0.1:1 --helper http://127.0.0.1:2 --threshold 5%"
BASE_COMMANDS = [
    f"histogram {shlex.quote(str(CRASHES))} --column os --candidates"
    f" {shlex.quote(str(ROOT / 'examples/watchlist.txt'))} --html page.html",
    f"heavy-hitters {shlex.quote(str(CRASHES))} --column os --threshold 30% --long-strings coded",
    "plan --clients 1000000 --threshold 1%",
    f"{CREATE} --epsilon 1 --delta 1e-9",
]
NOISY = "demo --clients 2000 --bits 8 --threshold 10% --epsilon 4 --delta 1e-6"
PARQUET = "heavy-hitters trees.parquet --column tree --threshold 2 --csv"
PARQUET_SIGNATURE = b"PAR1" + bytes(12) + b"PAR1"  # Enough to be asked for the extra.
WRITE_PARQUET = (
    "import pyarrow, pyarrow.parquet as parquet; "
    "parquet.write_table(pyarrow.table({'tree': ['oak', 'elm', 'oak']}), 'trees.parquet')"
)


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """A folder with the checkout's sources, their sdist, and the wheel built from that sdist."""
    folder = tmp_path_factory.mktemp("dist")
    ignored = [line.rstrip("/") for line in (ROOT / ".gitignore").read_text("utf-8").split()]
    shutil.copytree(ROOT, folder / "sources", ignore=shutil.ignore_patterns(".git", *ignored))
    shutil.copytree(folder / "sources", folder / "used")
    # What a checkout gathers in use, and a distribution must leave behind.
    for litter in ("poplar/crypto/old.so", "csrc/old.o", "tests/interop/peer/target/old.rs"):
        (folder / "used" / litter).parent.mkdir(exist_ok=True)
        (folder / "used" / litter).touch()
    run(sys.executable, "-m", "build", "--outdir", folder, folder / "used", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def sdist(dist):
    (path,) = dist.glob("*.tar.gz")
    return path


@pytest.fixture(scope="module")
def wheel(dist):
    (path,) = dist.glob("*.whl")
    return path


@pytest.fixture(scope="module")
def base(wheel, tmp_path_factory):
    """The wheel with no extra, on the Python that runs the tests."""
    env = Environment(sys.executable, tmp_path_factory.mktemp("base"))
    env("pip", "install", wheel)
    return env


@pytest.fixture(scope="module", params=PYTHONS)
def each_python(request, tmp_path_factory):
    return Environment(find_python(request.param), tmp_path_factory.mktemp("python"))


def check_main_job(env):
    where = env("python", "-c", "import poplar; print(poplar.__file__)").stdout.strip()
    assert Path(where).resolve().is_relative_to(env.prefix.resolve())
    version = env("poplar", "--version").stdout
    assert re.fullmatch(rf"poplar {re.escape(VERSION)} \(back end: [\w-]+\)\n", version)

    with CRASHES.open(newline="", encoding="utf-8") as table:
        held = Counter(row["error"] for row in csv.DictReader(table))
    job = env("poplar", "heavy-hitters", CRASHES, "--column=error", "--threshold=20", "--json")
    found = {row["value"]: row["count"] for row in json.loads(job.stdout)["results"]}
    assert found == {value: count for value, count in held.items() if count >= 20} != {}


def test_the_sdist_holds_the_sources_and_no_litter(dist, sdist):
    with tarfile.open(sdist) as archive:
        names = {member.name.partition("/")[2] for member in archive if member.isfile()}
    written = {name for name in names if ".egg-info/" in name} | {"PKG-INFO", "setup.cfg"}
    folders = ("bench/", "csrc/", "docs/", "examples/", "js/", "poplar/", "tests/")
    sources = files(dist / "sources")
    assert names - written - sources == set()
    assert {name for name in sources if name.startswith(folders)} - names == set()
    assert {"Makefile", "CHANGELOG.md", "SECURITY.md"} <= names


def test_the_wheel_holds_the_typed_package_and_one_core_for_every_python(dist, wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    package = {f"poplar/{name}" for name in files(dist / "sources/poplar")}
    assert names == package | {"poplar/py.typed", "poplar/crypto/_native.abi3.so"}
    assert any(name.startswith("poplar/cli/output/templates/") for name in names)
    assert "-cp311-abi3-" in wheel.name


def test_the_base_install_runs_the_main_job(base):
    check_main_job(base)


def test_the_checkout_says_why_it_hides_the_installed_package(base, dist):
    python = base.prefix / "bin/python"
    error = run(python, "-c", "import poplar", cwd=dist / "sources", status=1).stderr
    assert "without the compiled core: run Python from another folder" in error.splitlines()[-1]


@pytest.mark.parametrize("command", BASE_COMMANDS, ids=lambda command: command.split()[0])
def test_the_base_install_runs_every_command_that_needs_no_extra(base, command):
    assert base("poplar", *shlex.split(command)).stdout


def test_every_public_name_imports_on_the_base_install(base):
    modules = "field, idpf, dpf, sketch, extractor"
    base(
        "python", "-W", "error", "-c", f"from poplar import *; from poplar.crypto import {modules}"
    )


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("demo --epsilon 1 --delta 1e-9", "dp"),
        ("plan --clients 1000000 --threshold 1% --noise laplace", "dp"),
        ("serve leader.toml --data data", "net"),
        ("submit task.toml -", "net"),
        ("serve leader.toml --data data --ray local", "cluster"),
        (PARQUET, "arrow"),
    ],
)
def test_a_missing_extra_is_named(base, command, extra):
    (base.work / "trees.parquet").write_bytes(PARQUET_SIGNATURE)
    assert base("poplar", *command.split(), status=2).stderr.endswith(f"'{NAME}[{extra}]'\n")


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_the_installed_command_completes(base, shell):
    assert f"_POPLAR_COMPLETE={shell}_complete" in base("poplar", "completion", shell).stdout
    word = "heav" if shell == "fish" else "1"
    typed = {"COMP_WORDS": "poplar heav", "COMP_CWORD": word}
    assert "heavy-hitters" in base("poplar", _POPLAR_COMPLETE=f"{shell}_complete", **typed).stdout


@pytest.mark.parametrize(
    ("platform", "kinds"),
    [("linux", ["manylinux", "musllinux"]), ("macos", ["macosx_x86_64", "macosx_arm64"])],
)
def test_cibuildwheel_covers_every_python_on_64_bits_only(platform, kinds):
    command = ["cibuildwheel", "--print-build-identifiers", "--platform", platform]
    builds = run(sys.executable, "-m", *command, cwd=ROOT).stdout.split()
    expected = [f"cp{python.replace('.', '')}-{kind}" for python in PYTHONS for kind in kinds]
    assert len(builds) == len(expected)
    assert all(any(build.startswith(start) for build in builds) for start in expected)
    assert all(build.endswith("64") for build in builds)


def test_cibuildwheels_test_command_passes(base):
    base(*shlex.split(SETTINGS["tool"]["cibuildwheel"]["test-command"]))


@pytest.mark.full
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_each_source_installs_on_each_python(each_python, source, request):
    """The git URL gives the last commit. It and the sdist compile against that Python's headers."""
    url = ROOT.as_uri() if source == "git" else request.getfixturevalue(source).as_uri()
    each_python("pip", "uninstall", "--yes", NAME)
    each_python("pip", "install", "--no-cache-dir", f"git+{url}" if source == "git" else url)
    (origin,) = each_python.prefix.glob("lib/*/site-packages/poplar*/direct_url.json")
    assert json.loads(origin.read_text("utf-8"))["url"] == url
    check_main_job(each_python)


def oldest(needs):
    return [need.replace(">=", "==") for need in needs]


@pytest.mark.full
def test_the_oldest_dependencies_that_are_allowed_work(wheel, tmp_path):
    env = Environment(find_python(PYTHONS[0]), tmp_path)
    needs = oldest(SETTINGS["project"]["dependencies"])
    env("pip", "install", wheel, *needs)
    check_main_job(env)
    for command in BASE_COMMANDS:
        assert env("poplar", *shlex.split(command)).stdout

    for extra in ("net", "dp", "arrow"):
        needs += oldest(SETTINGS["project"]["optional-dependencies"][extra])
    env("pip", "install", *needs)
    env("poplar", *NOISY.split())
    env("python", "-c", WRITE_PARQUET)
    assert env("poplar", *PARQUET.split()).stdout == "value,count\noak,2\n"
    check_two_servers(env)


def check_two_servers(env):
    with ExitStack() as stack:
        with socket.create_server((HOST, 0)) as one, socket.create_server((HOST, 0)) as other:
            ports = {"leader": one.getsockname()[1], "helper": other.getsockname()[1]}
        urls = [f"--{role}=http://{HOST}:{port}" for role, port in ports.items()]
        env("poplar", "task", "create", "served", *urls, "--threshold=100")
        for role in ports:
            server = env.start("poplar", "serve", f"served/{role}.toml", "--data", role)
            stack.callback(server.wait)
            stack.callback(server.kill)
        env("poplar", "submit", "served/task.toml", CRASHES, "--column=error")
        result = env("poplar", "collect", "served/collector.toml", "--csv")
    assert result.stdout == "value,count\nTimeoutError,142\n"


@pytest.mark.full
def test_the_advice_for_a_missing_extra_works(wheel, tmp_path):
    env = Environment(sys.executable, tmp_path)
    env("pip", "install", wheel)
    env("poplar", *CREATE.split())
    client = "import poplar; poplar.Client('task/task.toml'); import poplar.server.serve"
    for command, status in ((["poplar", *NOISY.split()], 2), (["python", "-c", client], 1)):
        advice = env(*command, status=status).stderr.rpartition(" extra: ")[2]
        env(*shlex.split(advice))
        env(*command)

    (env.work / "trees.parquet").write_bytes(PARQUET_SIGNATURE)
    env(*shlex.split(env("poplar", *PARQUET.split(), status=2).stderr.rpartition(" extra: ")[2]))
    env("python", "-c", WRITE_PARQUET)
    env("poplar", *PARQUET.split())
