"""The messages of a collection: a protocol, a type, a step, and two byte strings.

| Type         | Front                                      | Back                         |
| ------------ | ------------------------------------------ | ---------------------------- |
| BEGIN        | SHA-256 of the leader's view of the step   | its share of the step before |
| BEGIN_REPLY  | the helper's first round, or payload share | empty                        |
| VERIFY       | the leader's first round                   | its second round             |
| VERIFY_REPLY | protocol 1: the helper's second round      | its aggregate share          |
|              | protocol 2: the list of failures           |                              |
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from poplar.crypto.core import Flags
from poplar.engine.batch import Positions
from poplar.errors import DecodeError
from poplar.protocol.terms import PROTOCOLS

_HEADER = struct.Struct(">BBIQ")  # The last number is the front's length.
HEADER_SIZE = _HEADER.size
VIEW_SIZE = 32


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
    protocol: int = 1

    def encode(self) -> bytes:
        header = _HEADER.pack(self.protocol, self.type, self.step, len(self.front))
        return b"".join((header, self.front, self.back))

    @classmethod
    def decode(cls, data: bytes) -> "Message":
        if len(data) < HEADER_SIZE:
            raise DecodeError("a message is shorter than its header")
        protocol, number, step, length = _HEADER.unpack_from(data)
        if protocol not in PROTOCOLS:
            raise DecodeError(f"a message has the unknown protocol {protocol}")
        if number not in list(Type):
            raise DecodeError(f"a message has the unknown type {number}")
        split = HEADER_SIZE + length
        if split > len(data):
            raise DecodeError("a message is shorter than its header says")
        return cls(Type(number), step, data[HEADER_SIZE:split], data[split:], protocol)

    def __repr__(self) -> str:
        return f"<{self.type.name} of step {self.step}>"


def encode_failures(failed: Positions) -> bytes:
    return failed.astype(">u8").tobytes()


def decode_failures(data: bytes, live: Flags) -> Positions:
    """The positions in a list of failures, which must ascend and name only live reports."""
    if len(data) % 8 == 0:
        listed = np.frombuffer(data, ">u8")
        if (listed < len(live)).all() and (listed[:-1] < listed[1:]).all():
            failed = listed.astype(np.intp)
            if live[failed].all():
                return failed
    raise DecodeError("the list of failures is not an ascending list of live reports")
