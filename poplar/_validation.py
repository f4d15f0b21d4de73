"""The one check of a stored or received record's shape, against a class with type annotations."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from poplar.errors import PoplarError

T = TypeVar("T")


def convert(data: object, shape: type[T], failure: Callable[[str], PoplarError]) -> T:
    """Plain data as a `shape`. Otherwise raises what `failure` makes of the cause.

    The cause names the field. It quotes a value only for a `Literal` or an enumeration, so give no
    secret such a type.
    """
    try:
        return msgspec.convert(data, shape)
    except (msgspec.ValidationError, UnicodeError, RecursionError) as error:
        raise failure(_cause(error)) from None


def decode(document: bytes, shape: type[T], failure: Callable[[str], PoplarError]) -> T:
    """The same for JSON."""
    try:
        return msgspec.json.decode(document, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise failure(_cause(error)) from None


def _cause(error: Exception) -> str:
    if isinstance(error, UnicodeError):
        return "it holds text that is not valid Unicode"
    text = "".join(c if c.isprintable() else " " for c in str(error)[:200])
    return text.replace("`$.", "`")
