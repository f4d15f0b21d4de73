"""Turns request bodies into checked shares. These functions and their results can be pickled."""

import hashlib
import struct
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from poplar.queries.encodings import Rows
from poplar.task import dap
from poplar.task.dap import ID_SIZE, Ciphertext, Metadata, ReportError, ReportShare
from poplar.task.hpke import KeyPair, open_share
from poplar.task.task import Task
from poplar.task.windows import LAST_WINDOW

# In one body. More valid ones never fit, and empty ones take many times their size to decode.
MAX_REPORTS = 1 << 16

# What the leader keeps for the helper, before the ciphertext's payload: time, config ID and `enc`.
_SEALED = struct.Struct(f">QB{dap.ENC_SIZE}s")


class Accepted(NamedTuple):
    """A report that was opened and checked. `sealed` is what the leader has to forward."""

    label: bytes
    public_share: bytes
    input_share: bytes
    sealed: bytes
    window: int | None = None

    def __repr__(self) -> str:
        return f"Accepted({self.label[:ID_SIZE].hex()})"


Keys: TypeAlias = Sequence[KeyPair]  # all that a server holds, at least one
Opened: TypeAlias = list[tuple[bytes, Accepted | ReportError]]  # by report ID, in the body's order


def sealed_size(task: Task) -> int:
    return _SEALED.size + dap.SEAL_OVERHEAD + task.scheme.input_share_size


def open_upload(task: Task, keys: Keys, body: bytes) -> Opened:
    """The leader's shares of an UploadRequest."""
    size = sealed_size(task) - _SEALED.size

    def open_at(start: int) -> Accepted | ReportError:
        report = dap.report_at(body, start)
        config_id, enc, payload = report.helper
        # With the one HPKE suite and no extensions, the helper could accept no other size.
        if len(enc) != dap.ENC_SIZE or len(payload) != size:
            return ReportError.INVALID_MESSAGE
        sealed = _SEALED.pack(report.metadata.time, config_id, enc) + payload
        return _open(task, keys, 0, report.share(0), sealed)

    return _open_all(task, body, 2, open_at)


def times_of(task: Task, sealed: Rows) -> NDArray[np.int64]:
    """The stamps of stored reports, in POSIX seconds."""
    stamps = np.ascontiguousarray(sealed[:, :8]).view(">u8")[:, 0]
    latest = np.iinfo(np.int64).max // task.time_precision
    units: NDArray[np.int64] = np.minimum(stamps, np.uint64(latest)).astype(np.int64)
    return units * task.time_precision


def encode_forward(
    ids: Rows, public: Rows, sealed: Rows, void: NDArray[np.bool_] | None = None
) -> bytes:
    """The helper's ReportShares, from what the leader stored.

    Where `void` is true, a void keeps the report's ID and place. Every release's helper refuses it
    alone and stores nothing: no clock is behind its time of 0, and no public share is empty.
    """
    shares = []
    void = np.zeros(len(ids), bool) if void is None else void
    for report_id, public_share, rest, is_void in zip(ids, public, sealed, void, strict=True):
        if is_void:
            share = ReportShare(Metadata(report_id.tobytes(), 0), b"", Ciphertext(0, b"\0", b"\0"))
        else:
            when, config_id, enc = _SEALED.unpack_from(rest.data)
            ciphertext = Ciphertext(config_id, enc, rest.data[_SEALED.size :])
            share = ReportShare(Metadata(report_id.tobytes(), when), public_share.data, ciphertext)
        shares.append(share.encode())
    return b"".join(shares)


def open_forward(task: Task, keys: Keys, body: bytes) -> Opened:
    """The helper's shares of what the leader forwards."""
    return _open_all(task, body, 1, lambda at: _open(task, keys, 1, dap.share_at(body, at), b""))


def refuse_all(body: bytes, agg_id: int, error: ReportError) -> Opened:
    """The same error for each report of an upload, or of what the leader forwards."""
    starts = dap.split(body, 2 - agg_id, MAX_REPORTS)[:-1]
    return [(bytes(body[start : start + ID_SIZE]), error) for start in starts]


def _open_all(
    task: Task, body: bytes, ciphertexts: int, open_at: Callable[[int], Accepted | ReportError]
) -> Opened:
    """A record too short to be valid is refused unread, so the work follows the body's size."""
    scheme, invalid = task.scheme, ReportError.INVALID_MESSAGE
    least = dap.encoded_size(scheme.public_share_size, scheme.input_share_size, ciphertexts)
    opened = [
        (bytes(body[start : start + ID_SIZE]), open_at(start) if stop - start >= least else invalid)
        for start, stop in pairwise(dap.split(body, ciphertexts, MAX_REPORTS))
    ]
    return _well_formed(task, opened)


def _open(
    task: Task, keys: Keys, agg_id: int, share: ReportShare, sealed: bytes
) -> Accepted | ReportError:
    key = next((key for key in keys if key.config.id == share.ciphertext.config_id), keys[0])
    input_share = open_share(task, key, agg_id, share, time.time())
    if isinstance(input_share, ReportError):
        return input_share
    label = share.metadata.id + hashlib.sha256(share.public_share).digest()
    window = min(share.metadata.time, LAST_WINDOW) if task.windows else None
    return Accepted(label, bytes(share.public_share), bytes(input_share), sealed, window)


def _rows(parts: Sequence[bytes]) -> Rows:
    return np.frombuffer(b"".join(parts), np.uint8).reshape(len(parts), -1)


def _well_formed(task: Task, opened: Opened) -> Opened:
    accepted = {i: report for i, (_, report) in enumerate(opened) if isinstance(report, Accepted)}
    if accepted:
        public = _rows([report.public_share for report in accepted.values()])
        inputs = _rows([report.input_share for report in accepted.values()])
        for i, good in zip(accepted, task.scheme.well_formed(public, inputs), strict=True):
            if not good:
                opened[i] = opened[i][0], ReportError.INVALID_MESSAGE
    return opened
