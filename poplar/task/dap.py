"""The upload messages and problem documents of DAP (draft-ietf-ppm-dap-18), as bytes.

Decoders accept exactly one encoding, and return views into their input for the large fields.
"""

import base64
import json
import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple, Self, TypeAlias

from poplar.errors import DecodeError, RefusedError

Buffer: TypeAlias = bytes | memoryview

VERSION = b"dap-18"
ID_SIZE = 16  # of a report's ID
CONFIG_LIST_TYPE = "application/ppm-dap;message=hpke-config-list"
UPLOAD_TYPE = "application/ppm-dap;message=upload-req"
UPLOAD_ERRORS_TYPE = "application/ppm-dap;message=upload-errors"
PROBLEM_TYPE = "application/problem+json"
ERROR_URN = "urn:ietf:params:ppm:dap:error:"

MAX_BODY = 16 << 20  # bytes of an upload, or of shares on their way to the helper
# With DAP's one mandatory HPKE suite: the size of `enc`, and what sealing adds to an input share,
# which is PlaintextInputShare's two lengths and the AEAD's tag.
ENC_SIZE, SEAL_OVERHEAD = 32, 6 + 16

_LEADER_SELECTED = 2
_STATUS = struct.Struct(">16sB")
# Fixed fields, each up to the length of the vector that follows.
_METADATA, _CIPHERTEXT, _LENGTH = struct.Struct(">16sQH"), struct.Struct(">BH"), struct.Struct(">I")


class ReportError(IntEnum):
    """Why one report was refused ("Basic Type Definitions")."""

    BATCH_COLLECTED = 1
    REPORT_REPLAYED = 2
    REPORT_DROPPED = 3
    HPKE_UNKNOWN_CONFIG_ID = 4
    HPKE_DECRYPT_ERROR = 5
    VDAF_VERIFY_ERROR = 6
    TASK_EXPIRED = 7
    INVALID_MESSAGE = 8
    REPORT_TOO_EARLY = 9
    TASK_NOT_STARTED = 10
    OUTDATED_CONFIG = 11


def to_base64(data: bytes) -> str:
    """URL-safe Base 64 without padding, as DAP writes IDs."""
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def from_base64(text: str, size: int, name: str) -> bytes:
    """The inverse of `to_base64`, for exactly `size` bytes."""
    try:
        data = base64.urlsafe_b64decode(text + "==")
    except ValueError:
        data = b""
    if len(data) != size or to_base64(data) != text:
        raise DecodeError(f"{name} is not {size} bytes in unpadded URL-safe Base 64")
    return data


def _vector(data: Buffer, width: int) -> bytes:
    return len(data).to_bytes(width) + data


class _Reader:
    def __init__(self, data: Buffer | bytearray, name: str) -> None:
        self._view = memoryview(data)
        self._at = 0
        self._name = name

    def more(self) -> bool:
        return self._at < len(self._view)

    def take(self, size: int) -> memoryview:
        part = self._view[self._at : self._at + size]
        if len(part) != size:
            raise DecodeError(f"{self._name} is cut short")
        self._at += size
        return part

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width))

    def vector(self, width: int, least: int = 0) -> memoryview:
        size = self.number(width)
        if size < least:
            raise DecodeError(f"{self._name} has a field that is too short")
        return self.take(size)

    def end(self) -> None:
        if self.more():
            raise DecodeError(f"{self._name} has trailing bytes")


class HpkeConfig(NamedTuple):
    """An aggregator's public key and its algorithms."""

    id: int
    kem: int
    kdf: int
    aead: int
    public_key: bytes


def encode_configs(configs: Iterable[HpkeConfig]) -> bytes:
    """An HpkeConfigList."""
    items = (struct.pack(">BHHH", *c[:4]) + _vector(c.public_key, 2) for c in configs)
    return _vector(b"".join(items), 2)


def decode_configs(data: Buffer) -> list[HpkeConfig]:
    """The members of an HpkeConfigList, most preferred first."""
    outer = _Reader(data, "the HPKE configuration list")
    items = _Reader(outer.vector(2, 10), "an HPKE configuration")
    outer.end()
    configs = []
    while items.more():
        config_id, kem, kdf, aead = struct.unpack(">BHHH", items.take(7))
        configs.append(HpkeConfig(config_id, kem, kdf, aead, bytes(items.vector(2, 1))))
    if len({config.id for config in configs}) != len(configs):
        raise DecodeError("two HPKE configurations have the same ID")
    return configs


def _first_extension(data: Buffer) -> list[int]:
    """The type of the first extension, if there is one.

    The draft defines none, so the first already condemns its report. Reading on would let a body
    of empty extensions cost far more than a valid one.
    """
    if not data:
        return []
    if len(data) < 4 + int.from_bytes(data[2:4]):
        raise DecodeError("an extension is cut short")
    return [int.from_bytes(data[:2])]


class Metadata(NamedTuple):
    """A ReportMetadata. `time` is in units of the task's time precision."""

    id: bytes
    time: int
    extensions: bytes = b""

    def encode(self) -> bytes:
        return self.id + self.time.to_bytes(8) + _vector(self.extensions, 2)


class Ciphertext(NamedTuple):
    """An HpkeCiphertext."""

    config_id: int
    enc: bytes
    payload: Buffer

    def __repr__(self) -> str:
        return f"Ciphertext(config_id={self.config_id})"


class ReportShare(NamedTuple):
    """What one aggregator gets of a report."""

    metadata: Metadata
    public_share: Buffer
    ciphertext: Ciphertext

    def encode(self) -> bytes:
        return _encode(self.metadata, self.public_share, self.ciphertext)

    def __repr__(self) -> str:
        return f"ReportShare({self.metadata})"


class Report(NamedTuple):
    """A client's one message. An UploadRequest is any number of these, joined."""

    metadata: Metadata
    public_share: Buffer
    leader: Ciphertext
    helper: Ciphertext

    def share(self, agg_id: int) -> ReportShare:
        return ReportShare(self.metadata, self.public_share, self.helper if agg_id else self.leader)

    def encode(self) -> bytes:
        return _encode(self.metadata, self.public_share, self.leader, self.helper)

    def __repr__(self) -> str:
        return f"Report({self.metadata})"


def _encode(metadata: Metadata, public_share: Buffer, *ciphertexts: Ciphertext) -> bytes:
    parts = [metadata.encode(), len(public_share).to_bytes(4), public_share]
    for config_id, enc, payload in ciphertexts:
        parts += [config_id.to_bytes(1), _vector(enc, 2), len(payload).to_bytes(4), payload]
    return b"".join(parts)


def encoded_size(public_share: int, input_share: int, ciphertexts: int) -> int:
    """The size of a valid Report (2 ciphertexts) or ReportShare (1) with shares of these sizes."""
    ciphertext = _CIPHERTEXT.size + ENC_SIZE + _LENGTH.size + SEAL_OVERHEAD + input_share
    return _METADATA.size + _LENGTH.size + public_share + ciphertexts * ciphertext


def split(data: Buffer | bytearray, ciphertexts: int, limit: int | None) -> list[int]:
    """Where each of at most `limit` Reports or ReportShares starts, and where the last one ends.

    This checks the framing and builds nothing, so that a body of tiny records costs little.
    """
    name = "a report" if ciphertexts == 2 else "a report share"
    at, end, bounds, each = 0, len(data), [0], range(ciphertexts)
    length = _LENGTH.unpack_from
    try:
        for _ in range(end if limit is None else limit + 1):
            if at >= end:
                break
            at += _METADATA.size
            size = data[at - 2] << 8 | data[at - 1]
            if size and size < 4 + (data[at + 2] << 8 | data[at + 3]):  # as in _first_extension
                raise DecodeError("an extension is cut short")
            at += size + 4 + length(data, at + size)[0]
            for _ in each:
                enc = data[at + 1] << 8 | data[at + 2]
                (payload,) = length(data, at + 3 + enc)
                if not (enc and payload):
                    raise DecodeError(f"{name} has a field that is too short")
                at += 7 + enc + payload
            bounds.append(at)
    except (IndexError, struct.error):
        at = end + 1
    if at > end:
        raise DecodeError(f"{name} is cut short")
    if limit is not None and len(bounds) > limit + 1:
        raise DecodeError(f"one request may hold at most {limit:,} reports")
    return bounds


def _ciphertext_at(view: memoryview, at: int) -> tuple[Ciphertext, int]:
    config_id, size = _CIPHERTEXT.unpack_from(view, at)
    at += _CIPHERTEXT.size + size
    enc = bytes(view[at - size : at])
    (size,) = _LENGTH.unpack_from(view, at)
    at += _LENGTH.size + size
    return Ciphertext(config_id, enc, view[at - size : at]), at


def _share_at(view: memoryview, at: int) -> tuple[ReportShare, int]:
    report_id, time, size = _METADATA.unpack_from(view, at)
    at += _METADATA.size + size
    metadata = Metadata(report_id, time, bytes(view[at - size : at]))
    (size,) = _LENGTH.unpack_from(view, at)
    at += _LENGTH.size + size
    ciphertext, end = _ciphertext_at(view, at)
    return ReportShare(metadata, view[at - size : at], ciphertext), end


def share_at(data: Buffer | bytearray, start: int) -> ReportShare:
    """The ReportShare at a place that `split` gave."""
    return _share_at(memoryview(data), start)[0]


def report_at(data: Buffer | bytearray, start: int) -> Report:
    """The Report at a place that `split` gave."""
    view = memoryview(data)
    share, end = _share_at(view, start)
    return Report(*share, _ciphertext_at(view, end)[0])


def decode_reports(data: Buffer | bytearray, limit: int | None = None) -> list[Report]:
    """The reports of an UploadRequest, which may have at most `limit`."""
    return [report_at(data, start) for start in split(data, 2, limit)[:-1]]


def decode_shares(data: Buffer | bytearray, limit: int | None = None) -> list[ReportShare]:
    """At most `limit` encoded ReportShares, joined."""
    return [share_at(data, start) for start in split(data, 1, limit)[:-1]]


def encode_plaintext(input_share: Buffer) -> bytes:
    """A PlaintextInputShare without extensions."""
    return b"\0\0" + _vector(input_share, 4)


def decode_plaintext(data: Buffer) -> tuple[list[int], memoryview]:
    """The type of the first extension, if any, and the input share in a PlaintextInputShare."""
    reader = _Reader(data, "an input share")
    types, payload = _first_extension(reader.vector(2)), reader.vector(4, 1)
    reader.end()
    return types, payload


def encode_aad(
    task_id: bytes, configuration: bytes, metadata: Metadata, public_share: Buffer
) -> bytes:
    """An InputShareAad."""
    size = len(public_share).to_bytes(4)
    return b"".join((task_id, configuration, metadata.encode(), size, public_share))


def encode_configuration(
    *,
    info: bytes,
    leader: str,
    helper: str,
    time_precision: int,
    min_batch: int,
    vdaf_type: int,
    vdaf_configuration: bytes,
) -> bytes:
    """A TaskConfiguration in the leader-selected batch mode, without extensions."""
    return b"".join(
        (
            _vector(info, 1),
            _vector(leader.encode("ascii"), 2),
            _vector(helper.encode("ascii"), 2),
            struct.pack(">QQBHI", time_precision, min_batch, _LEADER_SELECTED, 0, vdaf_type),
            _vector(vdaf_configuration, 2),
            _vector(b"", 2),
        )
    )


def encode_errors(errors: Iterable[tuple[bytes, ReportError]]) -> bytes:
    """An UploadErrors, from (report ID, error) pairs in the order of the request."""
    return b"".join(_STATUS.pack(report_id, error) for report_id, error in errors)


def decode_errors(data: Buffer) -> list[tuple[bytes, ReportError]]:
    """The (report ID, error) pairs of an UploadErrors."""
    try:
        return [(report_id, ReportError(code)) for report_id, code in _STATUS.iter_unpack(data)]
    except (struct.error, ValueError):
        raise DecodeError("the list of upload errors is malformed") from None


def printable(text: str, limit: int = 500) -> str:
    """Another party's text, made safe for one line of a terminal or a log."""
    return "".join(c if c.isprintable() else " " for c in text[:limit])


class Problem(RefusedError):
    """An HTTP refusal and its problem document (RFC 9457). DAP's types start with ERROR_URN."""

    def __init__(self, status: int, detail: str, type: str = "about:blank") -> None:
        super().__init__(status, detail, type)
        self.status = status
        self.detail = detail
        self.type = type

    def __str__(self) -> str:
        return self.detail

    def encode(self, task_id: bytes | None = None) -> bytes:
        document = {"type": self.type, "status": self.status, "detail": self.detail}
        if task_id is not None:
            document["taskid"] = to_base64(task_id)
        return json.dumps(document).encode()

    @classmethod
    def decode(cls, status: int, body: bytes) -> Self:
        """Never fails: a proxy's error page is a refusal too."""
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            document = None
        members = document.items() if isinstance(document, dict) else ()
        text = {name: printable(value) for name, value in members if isinstance(value, str)}
        detail = text.get("detail") or text.get("title") or text.get("type") or f"HTTP {status}"
        return cls(status, detail, text.get("type", "about:blank"))
