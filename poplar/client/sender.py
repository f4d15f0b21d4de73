"""The client's side of DAP's upload: fetch the keys, shard, seal, send, read the errors."""

import os
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from poplar.client.endpoint import Endpoint
from poplar.errors import DecodeError, InputError, ProtocolError
from poplar.task import dap, hpke
from poplar.task.dap import HpkeConfig, Metadata, Report, ReportError
from poplar.task.links import UnavailableError
from poplar.task.task import Task

Keys: TypeAlias = tuple[HpkeConfig, HpkeConfig]

_BODY_SIZE = 4 << 20
_KEY_LIFETIME = 600  # seconds; short, since nobody tells a client that the helper's key changed

# One new key in 256 has the old one's ID, and then the leader merely fails to decrypt.
_STALE = (ReportError.OUTDATED_CONFIG, ReportError.HPKE_DECRYPT_ERROR)
_HINTS = {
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
        size = task.scheme.public_share_size + 2 * task.scheme.input_share_size + 200
        self.chunk = max(1, min(1024, _BODY_SIZE // size))  # reports to a request
        self._uploads = Endpoint("leader", task.leader, task.ca, token)
        # Each key comes from its owner: a leader that named the helper's could read both shares.
        self._owners = (
            Endpoint("leader", task.leader, task.ca),
            Endpoint("helper", task.helper, task.ca),
        )
        self._keys = keys
        self._fetched = time.time()

    def keys(self) -> Keys:
        """The leader's and the helper's keys. While an aggregator is down, its last key serves."""
        keys = self._keys
        if keys is None:
            keys = self._fetch(0, None), self._fetch(1, None)
        elif abs(time.time() - self._fetched) > _KEY_LIFETIME:
            keys = self._fetch(0, keys[0]), self._fetch(1, keys[1])
        else:
            return keys
        self._keys, self._fetched = keys, time.time()
        return keys

    def _fetch(self, agg_id: int, last: HpkeConfig | None) -> HpkeConfig:
        owner = self._owners[agg_id]
        try:
            patience = 0 if last else self.timeout
            body = owner.request("GET", "hpke_config", patience=patience, limit=2 + 0xFFFF)
            return hpke.choose(dap.decode_configs(body))
        except UnavailableError:
            if last is None:
                raise
            return last
        except DecodeError as error:
            raise ProtocolError(f"{owner.name} did not answer as an aggregator: {error}") from None

    def report(self, *values: str) -> bytes:
        """An encoded report for each valid string, joined."""
        reports = self._seal(self._shard(values, None), self.keys())
        return b"".join(report.encode() for report in reports)

    def send(self, values: Sequence[str], ids: bytes | None = None) -> None:
        """Upload at most `chunk` valid strings, under these IDs (joined) or else fresh ones."""
        keys = self.keys()
        shares = self._shard(values, ids)
        errors = self._post(self._seal(shares, keys))
        if stale := [s for s in shares if errors.get(s.metadata.id) in _STALE]:
            # DAP suggests a fresh report. But an earlier attempt may have been stored under the old
            # key with its answer lost, so the ID and the shares stay, and only the seal is new.
            self._fetched = 0
            errors = {key: error for key, error in errors.items() if error not in _STALE}
            errors |= self._post(self._seal(stale, self.keys()))
        self._check(errors, len(shares))

    def upload(self, data: bytes) -> None:
        """Upload encoded reports."""
        reports = dap.decode_reports(data)
        errors: dict[bytes, ReportError] = {}
        for start in range(0, len(reports), self.chunk):
            errors |= self._post(reports[start : start + self.chunk])
        if any(error in _STALE for error in errors.values()):
            self._fetched = 0
        self._check(errors, len(reports))

    def _shard(self, values: Sequence[str], ids: bytes | None) -> list[_Shares]:
        task = self.task
        nonces = np.frombuffer(ids or os.urandom(16 * len(values)), np.uint8).reshape(-1, 16)
        indices, payloads = task.query.measure(values)
        rows = task.scheme.shard(task.ctx, indices, nonces, payloads)
        now = int(time.time()) // task.time_precision
        return [
            _Shares(Metadata(nonce.tobytes(), now), public.data, (leader.data, helper.data))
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

    def _post(self, reports: Sequence[Report]) -> dict[bytes, ReportError]:
        """The errors by report ID. A replay is none: it means that an earlier attempt arrived."""
        answer = self._uploads.request(
            "POST",
            f"tasks/{self.task.name}/reports",
            b"".join(report.encode() for report in reports),
            dap.UPLOAD_TYPE,
            patience=self.timeout,
            limit=17 * len(reports),
        )
        try:
            errors = dap.decode_errors(answer)
        except DecodeError as error:
            raise ProtocolError(f"{self._uploads.name} answered wrongly: {error}") from None
        if not {key for key, _ in errors} <= {report.metadata.id for report in reports}:
            raise ProtocolError(f"{self._uploads.name} answered about reports that were not sent")
        return {key: error for key, error in errors if error is not ReportError.REPORT_REPLAYED}

    def _check(self, errors: dict[bytes, ReportError], count: int) -> None:
        if errors:
            error = next(iter(errors.values()))
            which = "the report" if count == 1 else f"{len(errors):,} of {count:,} reports"
            hint = f" ({_HINTS[error]})" if error in _HINTS else ""
            raise ProtocolError(f"{self._uploads.name} refused {which}: {error.name.lower()}{hint}")
