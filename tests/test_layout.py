"""Holds the package's shape: which way imports point, who may know what, and what is public.

Each check reads a module's source, and returns what it found wrong.
"""

import ast
import re
from functools import cache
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
    "ada_url": "queries.encodings",
    "opendp": "privacy.noise",
    "ray": "cluster",
    "sqlite3": "store.database",
    "poplar.store.database": "store",
    "urllib3": "client",
    **dict.fromkeys(["cryptography", "pyhpke", "tomli_w"], "task"),
    **dict.fromkeys(["aiohttp", "prometheus_client"], "server"),
    **dict.fromkeys(["click", "rich", "jinja2", "pyarrow"], "cli"),
    **dict.fromkeys(["asyncio", "http", "socket", "ssl", "urllib.request"], NETWORK),
}
PUBLIC_MODULES = ["field", "idpf", "dpf", "sketch", "extractor"]
# The folders of tests/ that check the project as a whole. Each of the others mirrors a package.
CHECKS = {
    *("core", "fuzz", "interop", "known", "model", "mutation", "packaging", "release"),
    *("simulation", "forks"),
}
# A package's own module ends in `.__init__`.
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted((ROOT / "poplar").rglob("*.py"))
    if path != ROOT / "poplar/__init__.py"
}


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


def forbidden_imports(module, source):
    below = [f"poplar.{layer}" for layer in LAYERS[LAYERS.index(module.split(".")[1]) :]]
    return {
        name
        for name in used(source, module.rpartition(".")[0])
        if any(within(name, library) and not may_use(module, library) for library in USERS)
        or (within(name, "poplar") and not any(within(name, layer) for layer in below))
        or within(name, "tests")
        or within(name, "bench")
    }


def findings(check):
    return {module: found for module in SOURCES if (found := check(module, SOURCES[module]))}


def test_imports_point_one_way_and_each_library_has_one_user():
    assert {module.split(".")[1] for module in SOURCES} == set(LAYERS)
    assert findings(forbidden_imports) == {}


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
def test_a_planted_import_is_found(module, source):
    assert forbidden_imports(module, source)


def unmirrored(root):
    """The packages that have no folder of tests, and the folders of tests that have no package."""

    def folders(top, pattern):
        return {path.parent.relative_to(top) for path in top.rglob(pattern)} - {Path()}

    packages, tested = folders(root / "poplar", "__init__.py"), folders(root / "tests", "test_*.py")
    # A package within a layer may keep its tests with the layer's.
    layers = {Path(package.parts[0]) for package in packages}
    strays = {folder for folder in tested - packages if folder.parts[0] not in CHECKS}
    return {folder.as_posix() for folder in (layers - tested) | strays}


def test_the_tests_mirror_the_package():
    assert unmirrored(ROOT) == set()


def test_a_planted_folder_is_found(tmp_path):
    for name in ("a/__init__", "b/__init__", "../tests/a/test_a", "../tests/c/test_c"):
        path = (tmp_path / "poplar" / f"{name}.py").resolve()
        path.parent.mkdir(parents=True)
        path.touch()
    assert unmirrored(tmp_path) == {"b", "c"}


def is_private(name):
    """The standard library's underscores on these only avoid clashes, and the names are public."""
    public = ("_exit", "_asdict", "_fields", "_make", "_replace")
    return name.startswith("_") and not name.endswith("__") and name not in public


def members(kind):
    """What a class defines in its body, or sets on `self`."""
    for node in kind.body:
        for each in getattr(node, "targets", [getattr(node, "target", node)]):
            yield getattr(each, "name", getattr(each, "id", None))
    for node in ast.walk(kind):
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and ast.unparse(node.value) == "self":
            yield node.attr


def foreign_members(module, source):
    """Private members that are used outside the class that defines them, even by a subclass."""

    def visit(node, own):
        if isinstance(node, ast.ClassDef):
            own = set(members(node))
        if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own:
            yield ast.unparse(node)
        for child in ast.iter_child_nodes(node):
            yield from visit(child, own)

    return set(visit(ast.parse(source), set()))


def test_no_class_uses_anothers_private_members():
    assert findings(foreign_members) == {}


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("def f(store):\n    store._lock.acquire()", {"store._lock"}),
        ("class A:\n    def f(self):\n        self.b._x = 1", {"self.b._x"}),
        ("class A(B):\n    def f(self):\n        self._g()", {"self._g"}),
        ("class A:\n    _x: int\n    def _f(self, other):\n        other._x + self._f()", set()),
    ],
)
def test_a_planted_private_member_is_found(source, found):
    assert foreign_members("poplar.server.leader", source) == found


def texts(source):
    nodes = ast.walk(ast.parse(source))
    return {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}


def store_keys(module, source):
    """Strings outside the store that start as one of its keys does, such as `batch/`."""
    if within(module, "poplar.store"):
        return set()
    return {text for text in texts(source) if text.startswith(key_starts())}


@cache
def key_starts():
    inside = [texts(SOURCES[module]) for module in SOURCES if within(module, "poplar.store")]
    return tuple(
        start[0] for text in set().union(*inside) if (start := re.match(r"\w+/(?![*])", text))
    )


def test_the_stores_keys_stay_in_the_store():
    assert findings(store_keys) == {}


@pytest.mark.parametrize("source", ["store.get(f'batch/{n}')", "entries = {'run/1/members': 1}"])
def test_a_planted_key_is_found(source):
    assert store_keys("poplar.server.leader", source)


def test_the_public_names_are_the_released_ones():
    assert set(poplar.__all__) == {
        *("heavy_hitters", "histogram", "Result", "Client", "Poplar1", "AggParam", "Aggregator"),
        *("PoplarError", "InputError", "DecodeError", "VerificationError", "ProtocolError"),
        *("Reporter", "TooLongError", "UnavailableError", "RefusedError", "DroppedError"),
        "Collector",
    }


@pytest.mark.parametrize("name", ["poplar", *(f"poplar.crypto.{m}" for m in PUBLIC_MODULES)])
def test_every_public_name_exists_and_is_in_the_manual(name):
    pages = [ROOT / f"docs/{page}.md" for page in ("api", "primitives", "extractor")]
    code = re.findall(r"`[^`\n]+`", "".join(page.read_text("utf-8") for page in pages))
    words = set(re.findall(r"\w+", " ".join(code)))
    module = import_module(name)
    assert [public for public in module.__all__ if not hasattr(module, public)] == []
    assert set(module.__all__) - words == set()
