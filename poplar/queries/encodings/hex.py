"""Any bytes, written in hex."""

import re
from collections.abc import Sequence

from poplar.errors import InputError
from poplar.queries.encodings.base import Padded, Rows, as_rows


class Hex(Padded):
    MEANING = "any bytes, written in hex"
    LAYOUT = "its bytes, then the byte 01, then zeros"
    _STRAY = re.compile(r"[^0-9a-fA-F]")

    def _canonical(self, value: str) -> str:
        if stray := self._STRAY.search(value):
            raise InputError(f"character {stray.start() + 1} is not a hex digit")
        if len(value) % 2:
            raise InputError(f"hex needs an even number of digits, not {len(value):,}")
        return value.lower()

    def encode(self, value: str) -> bytes:
        return bytes.fromhex(value)

    def decode(self, data: bytes) -> str:
        return data.hex()


class Raw(Hex):
    """Hex of exactly `bits` bits, with no padding: the paper's workload, for `poplar demo`."""

    LAYOUT = "its bits"

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def _canonical(self, value: str) -> str:
        value = super()._canonical(value)
        if len(value) != (self._bits + 7) // 8 * 2 or int(value[-2:], 16) % (1 << -self._bits % 8):
            raise InputError(f"the string must be {self._bits} bits, with unused bits zero")
        return value

    def size(self, value: str) -> int:
        return len(value) // 2 - 1

    def pack(self, values: Sequence[str], width: int) -> Rows:
        return as_rows([bytes.fromhex("".join(values))], width)

    def unpack(self, row: bytes) -> str:
        return row.hex()
