"""The messages of a collection: a version, a type, a step, and two byte strings.

| Type         | First part                                 | Second part                       |
| ------------ | ------------------------------------------ | --------------------------------- |
| BEGIN        | SHA-256 of the leader's view of the step   | its share of the step before      |
| BEGIN_REPLY  | the helper's first round, or payload share | empty                             |
| VERIFY       | the leader's first round                   | its second round                  |
| VERIFY_REPLY | the helper's second round                  | its aggregate share               |
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from poplar.errors import DecodeError

VERSION = 1
_HEADER = struct.Struct(">BBIQ")  # The last number is the first part's length.


class Type(IntEnum):
    BEGIN = 1
    BEGIN_REPLY = 2
    VERIFY = 3
    VERIFY_REPLY = 4


class Message(NamedTuple):
    type: Type
    step: int
    front: bytes
    back: bytes = b""

    def encode(self) -> bytes:
        header = _HEADER.pack(VERSION, self.type, self.step, len(self.front))
        return b"".join((header, self.front, self.back))

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        if len(data) < _HEADER.size:
            raise DecodeError("a message is shorter than its header")
        version, number, step, length = _HEADER.unpack_from(data)
        if version != VERSION:
            raise DecodeError(f"the peer speaks version {version}, and this aggregator {VERSION}")
        if number not in list(Type):
            raise DecodeError(f"a message has the unknown type {number}")
        split = _HEADER.size + length
        if split > len(data):
            raise DecodeError("a message is shorter than its header says")
        return cls(Type(number), step, bytes(data[_HEADER.size : split]), bytes(data[split:]))

    def __repr__(self) -> str:
        return f"<{self.type.name} of step {self.step}>"
