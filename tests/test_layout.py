"""Holds the package's shape: which way imports point, who may use what, and what is public."""

import ast
import re
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import poplar

ROOT = Path(__file__).parent.parent
# From the top down. A layer may import itself and those below it.
LAYERS = [
    *("cli", "client", "server", "cluster", "store", "task", "local", "protocol", "queries"),
    *("privacy", "engine", "crypto", "_validation", "_extras", "errors"),
]
# The parts of the package that may import each library, or the C core.
NETWORK = "client server cluster task"
USERS = {
    **dict.fromkeys(["cffi", "poplar.crypto._native"], "crypto"),
    **{f"poplar.crypto.core.{name}": "crypto" for name in ("ffi", "lib", "ptr")},
    "opendp": "privacy.noise",
    "ray": "cluster",
    "sqlite3": "store.database",
    "urllib3": "client",
    **dict.fromkeys(["cryptography", "pyhpke", "tomli_w"], "task"),
    **dict.fromkeys(["aiohttp", "prometheus_client"], "server"),
    **dict.fromkeys(["click", "rich", "jinja2", "pyarrow"], "cli"),
    **dict.fromkeys(["asyncio", "http", "socket", "ssl", "urllib"], NETWORK),
}
PUBLIC_MODULES = ["field", "idpf", "dpf", "sketch", "extractor"]


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def used(source, package):
    """Each dotted name that is imported, inside functions too, or reached through an import."""
    nodes, bound = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = ""
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package) + "."
            for alias in node.names:
                bound[alias.asname or alias.name] = base + alias.name
                yield base + alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and (owner := bound.get(ast.unparse(node.value))):
            yield f"{owner}.{node.attr}"


def may_use(module, library):
    return any(within(module, f"poplar.{user}") for user in USERS[library].split())


def breaches(module, source):
    """What `module` uses and may not. A package's own module ends in `.__init__`."""
    below = [f"poplar.{layer}" for layer in LAYERS[LAYERS.index(module.split(".")[1]) :]]
    return {
        name
        for name in used(source, module.rpartition(".")[0])
        if any(within(name, library) and not may_use(module, library) for library in USERS)
        or (within(name, "poplar") and not any(within(name, layer) for layer in below))
        or within(name, "tests")
        or within(name, "bench")
    }


def test_imports_point_one_way_and_each_library_has_one_user():
    paths = set((ROOT / "poplar").rglob("*.py")) - {ROOT / "poplar/__init__.py"}
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    assert {module.split(".")[1] for module in modules} == set(LAYERS)
    found = {module: breaches(module, path.read_text("utf-8")) for module, path in modules.items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("poplar.crypto.field", "import poplar.engine.batch"),
        ("poplar.engine.batch", "def f():\n    from poplar import server"),
        ("poplar.engine.batch", "from ..store import store"),
        ("poplar.engine.batch", "from poplar import Client"),
        ("poplar.engine.batch", "import socket"),
        ("poplar.engine.batch", "from poplar.crypto.core import lib"),
        ("poplar.engine.batch", "from poplar.crypto import core as c\nc.ffi.NULL"),
        ("poplar.store.store", "from cffi import FFI"),
        ("poplar.store.store", "from poplar.cli.text import note"),
        ("poplar.errors", "from poplar.crypto import core"),
    ],
)
def test_a_planted_breach_is_found(module, source):
    assert breaches(module, source)


def test_the_public_names_are_the_released_ones():
    assert set(poplar.__all__) == {
        *("heavy_hitters", "histogram", "Result", "Client", "Poplar1", "AggParam", "Aggregator"),
        *("PoplarError", "InputError", "DecodeError", "VerificationError", "ProtocolError"),
    }


@pytest.mark.parametrize("name", ["poplar", *(f"poplar.crypto.{m}" for m in PUBLIC_MODULES)])
def test_every_public_name_exists_and_is_in_the_manual(name):
    pages = [ROOT / f"docs/{page}.md" for page in ("api", "primitives", "extractor")]
    code = re.findall(r"`[^`\n]+`", "".join(page.read_text("utf-8") for page in pages))
    words = set(re.findall(r"\w+", " ".join(code)))
    module = import_module(name)
    assert [public for public in module.__all__ if not hasattr(module, public)] == []
    assert set(module.__all__) - words == set()
