"""Private heavy hitters: two aggregators learn which strings are popular, and not who holds them.

The public interface is the names below and the modules `field`, `idpf`, `dpf`, `sketch` and
`extractor` of `poplar.crypto`. Every other module is private.
"""

from importlib import import_module
from importlib.machinery import PathFinder
from typing import TYPE_CHECKING

from poplar.errors import (
    DecodeError,
    DroppedError,
    InputError,
    PoplarError,
    ProtocolError,
    RefusedError,
    VerificationError,
)

if TYPE_CHECKING:
    from poplar.client.client import Client
    from poplar.client.collector import Collector
    from poplar.client.reporter.reporter import Reporter
    from poplar.crypto.aggparam import AggParam
    from poplar.crypto.poplar1 import Poplar1
    from poplar.engine.aggregator import Aggregator
    from poplar.local.run import heavy_hitters, histogram
    from poplar.queries.result import Result
    from poplar.queries.votes import TooLongError
    from poplar.task.links import UnavailableError

__all__ = [
    "AggParam",
    "Aggregator",
    "Client",
    "Collector",
    "DecodeError",
    "DroppedError",
    "InputError",
    "Poplar1",
    "PoplarError",
    "ProtocolError",
    "RefusedError",
    "Reporter",
    "Result",
    "TooLongError",
    "UnavailableError",
    "VerificationError",
    "heavy_hitters",
    "histogram",
]

# Python prefers the current folder, so a checkout hides the Poplar that was installed from it.
if PathFinder.find_spec("_native", [f"{__path__[0]}/crypto"]) is None:
    raise ImportError(
        f"{__path__[0]} is source code without the compiled core: run Python from another folder "
        "to use an installed Poplar, or run `pip install --editable .` in the checkout"
    )

# Loaded on first use, so that `poplar --help` waits for neither NumPy nor the network stack.
_HOMES = {
    "AggParam": "poplar.crypto.aggparam",
    "Aggregator": "poplar.engine.aggregator",
    "Client": "poplar.client.client",
    "Collector": "poplar.client.collector",
    "Poplar1": "poplar.crypto.poplar1",
    "Reporter": "poplar.client.reporter.reporter",
    "Result": "poplar.queries.result",
    "TooLongError": "poplar.queries.votes",
    "UnavailableError": "poplar.task.links",
    "heavy_hitters": "poplar.local.run",
    "histogram": "poplar.local.run",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'poplar' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__() -> list[str]:
        return __all__
