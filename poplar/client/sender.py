"""The client's side of DAP's upload: fetch the keys, shard, seal, send, read the errors."""

import os
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from poplar.client.endpoint import Endpoint, HungUpError
from poplar.client.keys import KeyCache
from poplar.errors import InputError, ProtocolError, RefusedError
from poplar.queries.encodings import Rows
from poplar.queries.votes import Vote
from poplar.task import dap, hpke
from poplar.task.dap import HpkeConfig, Metadata, Problem, Report, ReportError
from poplar.task.links import UnavailableError
from poplar.task.task import Task
from poplar.task.windows import DAY

Keys: TypeAlias = tuple[HpkeConfig, HpkeConfig]

_BODY_SIZE = 4 << 20
_SMALL_BODY = 64 << 10  # No proxy's limit is lower, so its size is not why a request was cut off.
_SECONDS_PER_REPORT = 0.001  # that the leader may take to open and store an upload

# Seconds for which a key is used without asking again. The leader refuses a report under an old key
# of its own. But it acknowledges one under an old key of the helper, and that report is lost.
# Asking much more often would show the helper when each client reports.
_LEADER_KEY_LIFETIME, _HELPER_KEY_LIFETIME = 600, 60

# One new key in 256 has the old one's ID, and then the leader merely fails to decrypt.
STALE = (ReportError.OUTDATED_CONFIG, ReportError.HPKE_DECRYPT_ERROR)
_HINTS = {
    ReportError.REPORT_DROPPED: "its window has closed; if it is new, this machine's clock is slow",
    ReportError.TASK_EXPIRED: "the task is retired",
    ReportError.REPORT_TOO_EARLY: "this machine's clock is ahead of the leader's",
    ReportError.OUTDATED_CONFIG: "the leader does not hold the key that was used",
    ReportError.HPKE_DECRYPT_ERROR: "the leader has another key or another task",
}


class _Shares(NamedTuple):
    metadata: Metadata
    public: memoryview
    inputs: tuple[memoryview, memoryview]


class Sender:
    """Holds no lock and no connection, so that it survives a fork at any moment."""

    def __init__(
        self, task: Task, token: str | None, timeout: float, keys: Keys | None = None
    ) -> None:
        if not isinstance(timeout, int | float) or not timeout >= 0:
            raise InputError("the timeout must be a number of seconds, 0 or more")
        self.task = task
        self.token = token
        self.timeout = timeout
        self.chunk = max(1, min(1024, _BODY_SIZE // task.report_size))  # reports made at a time
        self._per_request = self.chunk  # fewer, once a proxy has refused that many
        self._uploads = Endpoint("leader", task.leader, task.ca_for(0), token)
        leader, helper = keys or (None, None)
        self.key_owners = (
            Endpoint("leader", task.leader, task.ca_for(0)),
            Endpoint("helper", task.helper, task.ca_for(1)),
        )
        self._leader_key = KeyCache(self.key_owners[0], timeout, leader)
        self._helper_key = KeyCache(self.key_owners[1], timeout, helper)

    def keys(self) -> Keys:
        """The leader's and the helper's keys."""
        return self._keys(_LEADER_KEY_LIFETIME)

    def _keys(self, leader_lifetime: float) -> Keys:
        return self._leader_key.get(leader_lifetime), self._helper_key.get(_HELPER_KEY_LIFETIME)

    def report(self, *votes: Vote) -> bytes:
        """An encoded report for each valid vote, joined."""
        return self.make(*self.task.query.measure(votes), self._stamp(), self.keys())

    def make(self, indices: Rows, payloads: Rows | None, stamp: int, keys: Keys) -> bytes:
        """The same for votes that are measured, with this time stamp and these keys."""
        reports = self._seal(self._shard(indices, payloads, stamp, None), keys)
        return b"".join(report.encode() for report in reports)

    def send(self, votes: Sequence[Vote], ids: bytes | None = None) -> None:
        """Upload at most `chunk` valid votes, under these IDs (joined) or else fresh ones."""
        shares = self._shard(*self.task.query.measure(votes), self._stamp(), ids)
        # A stale key is mended below, but the leader counts that as a refusal.
        errors = self.post(self._seal(shares, self._keys(DAY)))
        if stale := [s for s in shares if errors.get(s.metadata.id) in STALE]:
            # DAP suggests a fresh report. But an earlier attempt may have been stored under the old
            # key with its answer lost, so the ID and the shares stay, and only the seal is new.
            self._helper_key.expire()
            keys = self._leader_key.fetch(), self._helper_key.get(_HELPER_KEY_LIFETIME)
            errors = {key: error for key, error in errors.items() if error not in STALE}
            errors |= self.post(self._seal(stale, keys))
        if errors:
            raise self.refusal(errors, len(shares))

    def upload(self, data: bytes) -> None:
        """Upload encoded reports."""
        reports = dap.decode_reports(data)
        errors = self.post(reports)
        if any(error in STALE for error in errors.values()):
            self._leader_key.expire()
            self._helper_key.expire()
        if errors:
            raise self.refusal(errors, len(reports))

    def _stamp(self) -> int:
        return int(time.time()) // self.task.time_precision

    def _shard(
        self, indices: Rows, payloads: Rows | None, stamp: int, ids: bytes | None
    ) -> list[_Shares]:
        task = self.task
        nonces = np.frombuffer(ids or os.urandom(16 * len(indices)), np.uint8).reshape(-1, 16)
        rows = task.scheme.shard(task.ctx, indices, nonces, payloads)
        return [
            _Shares(Metadata(nonce.tobytes(), stamp), public.data, (leader.data, helper.data))
            for nonce, public, leader, helper in zip(nonces, *rows, strict=True)
        ]

    def _seal(self, shares: Iterable[_Shares], keys: Keys) -> list[Report]:
        reports = []
        for metadata, public, inputs in shares:
            aad = dap.encode_aad(self.task.id, self.task.configuration, metadata, public)
            leader, helper = (
                hpke.seal(keys[agg_id], agg_id, aad, dap.encode_plaintext(inputs[agg_id]))
                for agg_id in (0, 1)
            )
            reports.append(Report(metadata, public, leader, helper))
        return reports

    def post(self, reports: Sequence[Report]) -> dict[bytes, ReportError]:
        """The errors by report ID. Requests are halved until they pass every proxy's limit."""
        errors: dict[bytes, ReportError] = {}
        start = 0
        while part := reports[start : start + self._per_request]:
            if (refused := self._request(part)) is None:
                self._per_request = len(part) // 2
            else:
                errors |= refused
                start += len(part)
        return errors

    def _request(self, reports: Sequence[Report]) -> dict[bytes, ReportError] | None:
        """The errors of one request, or None if it should be tried with fewer reports."""
        body = b"".join(report.encode() for report in reports)
        # A proxy that closes the connection on a large body can take its own refusal with it.
        may_be_too_large = len(reports) > 1 and len(body) > _SMALL_BODY

        def waiting(error: UnavailableError) -> None:
            if may_be_too_large and isinstance(error, HungUpError):
                raise error

        try:
            return self._uploads.request(
                "POST",
                f"tasks/{self.task.name}/reports",
                body,
                dap.UPLOAD_TYPE,
                patience=self.timeout,
                limit=17 * len(reports),
                waiting=waiting,
                thinking=_SECONDS_PER_REPORT * len(reports),
                parse=lambda answer: _read_errors(answer, reports),
            )
        except HungUpError:
            if not may_be_too_large:
                raise
        except Problem as problem:
            if problem.status != 413:
                raise
            if len(reports) == 1:
                remedy = f"any proxy on the way must allow one report, of {len(body):,} bytes"
                raise Problem(413, f"{problem}; {remedy}", problem.type) from None
        return None

    def refusal(self, errors: dict[bytes, ReportError], count: int) -> RefusedError:
        """The error for an upload of `count` reports, with the reason for the first refused one."""
        error = next(iter(errors.values()))
        which = "the report" if count == 1 else f"{len(errors):,} of {count:,} reports"
        reason, hint = error.name.lower(), f" ({_HINTS[error]})" if error in _HINTS else ""
        refusal = RefusedError(f"{self._uploads.name} refused {which}: {reason}{hint}")
        refusal.reason = reason
        return refusal


def _read_errors(answer: bytes, reports: Sequence[Report]) -> dict[bytes, ReportError]:
    """A replay is no error: it means that an earlier attempt arrived."""
    errors = dap.decode_errors(answer)
    if not {key for key, _ in errors} <= {report.metadata.id for report in reports}:
        raise ProtocolError("it named reports that were not sent")
    return {key: error for key, error in errors if error is not ReportError.REPORT_REPLAYED}
