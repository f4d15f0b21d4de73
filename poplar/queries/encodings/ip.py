"""IP addresses of both versions."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address

import numpy as np

from poplar.errors import InputError
from poplar.queries.encodings.base import Flags, Nested, Rows, as_rows

# The bytes of an address, by its version.
_SIZES = {4: 4, 6: 16}


class Ip(Nested):
    """A byte for the version, then the address. So the search is done with IPv4 after 40 bits.

    The named prefixes are the CIDR blocks of whole bytes.
    """

    MEANING = "an IP address"
    LAYOUT = "the byte 04 or 06 for its version, then the address, then zeros"
    LEAST_SIZE, USUAL_SIZE, STEP = _SIZES[4], _SIZES[6], 8

    def _canonical(self, value: str) -> str:
        try:
            address = ip_address(value)
        except ValueError:
            raise InputError(
                "expected an IP address such as 192.0.2.1 or 2001:db8::1, with no port"
            ) from None
        # By way of its bytes, which drops a zone such as %eth0.
        return _spell(address.packed)

    def size(self, value: str) -> int:
        return _SIZES[_version(value)]

    def pack(self, values: Sequence[str], width: int) -> Rows:
        rows = [bytes([_version(value)]) + ip_address(value).packed for value in values]
        return as_rows([row.ljust(width, b"\0") for row in rows], width)

    def unpack(self, row: bytes) -> str | None:
        size = _SIZES.get(row[0], len(row))
        if len(row) <= size or any(row[1 + size :]):
            return None
        value = _spell(row[1 : 1 + size])
        return value if _version(value) == row[0] else None

    def ended(self, prefixes: Rows, start: int, length: int) -> Flags:
        return np.isin(prefixes[:, 0], [v for v, size in _SIZES.items() if length >= 8 + 8 * size])

    def possible(self, prefixes: Rows, start: int, length: int, bits: int) -> Flags:
        unseen = max(0, 8 - length)
        return np.isin(prefixes[:, 0] >> unseen, [version >> unseen for version in _SIZES])

    def name(self, prefix: bytes, length: int) -> str | None:
        size = _SIZES.get(prefix[0], 0)
        if not 1 < len(prefix) <= size:
            return None
        first = self.unpack(prefix.ljust(1 + size, b"\0"))
        return first and f"{first}/{length - 8}"


def _version(value: str) -> int:
    return 6 if ":" in value else 4


def _spell(packed: bytes) -> str:
    if len(packed) == _SIZES[4]:
        return str(IPv4Address(packed))
    address = IPv6Address(packed)
    return str(address.ipv4_mapped or address)
