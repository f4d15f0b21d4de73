"""The random oracle of the game: the real XOFs, with a record of what was asked."""

from dataclasses import dataclass, field
from typing import Literal

from poplar.crypto import xof
from poplar.crypto.arguments import instance
from poplar.crypto.core import as_bytes, integer
from poplar.errors import InputError

_XOFS = {"aes": xof.fixed_key_aes128, "turboshake": xof.turboshake128}


@dataclass(frozen=True)
class Query:
    """One stream of XofFixedKeyAes128 ("aes") or XofTurboShake128 ("turboshake")."""

    xof: Literal["aes", "turboshake"]
    seed: bytes = field(repr=False)
    dst: bytes
    binder: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if instance(self.xof, str, "xof") not in _XOFS:
            raise InputError('xof must be "aes" or "turboshake"')
        for name in ("seed", "dst", "binder"):
            vars(self)[name] = as_bytes(vars(self)[name], name)


def answer(query: Query, size: int) -> bytes:
    return _XOFS[query.xof](query.seed, query.dst, query.binder, size)


class Oracle:
    """Answers queries as the C core would, and keeps the transcript."""

    def __init__(self) -> None:
        self._asked: dict[Query, None] = {}

    def ask(self, query: Query, size: int) -> bytes:
        """The first `size` bytes of a stream."""
        data = answer(instance(query, Query, "query"), integer(size, 0, 2**30, "size"))
        self._asked[query] = None
        return data

    @property
    def transcript(self) -> tuple[Query, ...]:
        """Each distinct query, in the order first asked."""
        return tuple(self._asked)
