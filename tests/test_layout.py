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
LAYERS = ["cli", "service", "protocol", "crypto", "_extras", "errors"]
# The one part of the package that may import each library, or the C core.
USERS = {
    "cffi": "poplar.crypto",
    "poplar.crypto._native": "poplar.crypto",
    "poplar.crypto.core.ffi": "poplar.crypto",
    "poplar.crypto.core.lib": "poplar.crypto",
    "poplar.crypto.core.ptr": "poplar.crypto",
    "opendp": "poplar.protocol.noise",
    "ray": "poplar.service.cluster",
    **dict.fromkeys(["click", "rich"], "poplar.cli"),
    **dict.fromkeys(
        ["aiohttp", "cryptography", "pyhpke", "prometheus_client", "sqlite3"], "poplar.service"
    ),
    **dict.fromkeys(["asyncio", "http", "socket", "ssl", "urllib"], "poplar.service"),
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


def breaches(module, source):
    """What `module` uses and may not. A package's own module ends in `.__init__`."""
    below = [f"poplar.{layer}" for layer in LAYERS[LAYERS.index(module.split(".")[1]) :]]
    return {
        name
        for name in used(source, module.rpartition(".")[0])
        if any(within(name, owned) and not within(module, user) for owned, user in USERS.items())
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
        ("poplar.crypto.field", "import poplar.protocol.batch"),
        ("poplar.protocol.batch", "def f():\n    from poplar import service"),
        ("poplar.protocol.batch", "from ..service import store"),
        ("poplar.protocol.batch", "from poplar import Client"),
        ("poplar.protocol.batch", "import socket"),
        ("poplar.protocol.batch", "from poplar.crypto.core import lib"),
        ("poplar.protocol.batch", "from poplar.crypto import core as c\nc.ffi.NULL"),
        ("poplar.service.store", "from cffi import FFI"),
        ("poplar.service.store", "from poplar.cli.text import note"),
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
