"""Private heavy hitters: two aggregators learn which strings are popular, and not who holds them.

The public interface is the names below and the modules `field`, `idpf`, `dpf`, `sketch` and
`extractor` of `poplar.crypto`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from poplar.errors import DecodeError, InputError, PoplarError, ProtocolError, VerificationError

if TYPE_CHECKING:
    from poplar.crypto.aggparam import AggParam
    from poplar.crypto.poplar1 import Poplar1
    from poplar.protocol.aggregator import Aggregator
    from poplar.protocol.local import heavy_hitters, histogram
    from poplar.protocol.result import Result
    from poplar.service.client import Client

__all__ = [
    "AggParam",
    "Aggregator",
    "Client",
    "DecodeError",
    "InputError",
    "Poplar1",
    "PoplarError",
    "ProtocolError",
    "Result",
    "VerificationError",
    "heavy_hitters",
    "histogram",
]

# Loaded on first use, so that `poplar --help` waits for neither NumPy nor the network stack.
_HOMES = {
    "AggParam": "poplar.crypto.aggparam",
    "Aggregator": "poplar.protocol.aggregator",
    "Client": "poplar.service.client",
    "Poplar1": "poplar.crypto.poplar1",
    "Result": "poplar.protocol.result",
    "heavy_hitters": "poplar.protocol.local",
    "histogram": "poplar.protocol.local",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'poplar' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__() -> list[str]:
        return __all__
