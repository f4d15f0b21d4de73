"""Checks that an optional part of the distribution is installed."""

from importlib.util import find_spec

from poplar.errors import InputError

_MODULES = {
    "net": ("aiohttp", "cryptography", "pyhpke", "prometheus_client"),
    "dp": ("opendp",),
    "cluster": ("ray",),
    "arrow": ("pyarrow",),
}


def require(extra: str, purpose: str) -> None:
    """Raise an error that says what to install, unless the extra is there."""
    if any(find_spec(module) is None for module in _MODULES[extra]):
        raise InputError(
            f"{purpose} needs the '{extra}' extra: pip install 'poplar-heavy-hitters[{extra}]'"
        )
