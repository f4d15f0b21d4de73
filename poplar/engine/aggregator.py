"""The public face of a batch: Poplar1 reports as bytes, checked and de-duplicated."""

from types import TracebackType
from typing import Self

import numpy as np

from poplar.crypto.aggparam import AggParam, require_ancestors
from poplar.crypto.poplar1 import Poplar1, decode_report
from poplar.crypto.scheme import Kind, Scheme
from poplar.engine.batch import LocalBatch
from poplar.errors import InputError


class Aggregator:
    """One party's side of a whole batch, on the level kernel.

    Add the same reports in the same order on both sides. Then for each parameter that `is_valid`
    allows, call `sketch`, `check` and `finish`, passing on what the other side returned. A call
    that raises DecodeError or ProtocolError changes nothing. Use it from one thread at a time.

    Reports lie in a nameless temporary file until `close()`, or until the object is dropped.
    """

    def __init__(
        self, vdaf: Poplar1, agg_id: int, verify_key: bytes, ctx: bytes, *, threads: int = 1
    ) -> None:
        if not isinstance(vdaf, Poplar1):
            raise InputError(f"vdaf must be a Poplar1, not {type(vdaf).__name__}")
        self._scheme = Scheme(Kind.POPLAR1, vdaf.bits)
        self._batch = LocalBatch(self._scheme, agg_id, verify_key, ctx, threads=threads)
        self._nonces: dict[bytes, None] = {}
        self._previous: AggParam | None = None

    def add(self, nonce: bytes, public_share: bytes, input_share: bytes) -> bool:
        """Adds a report. Returns False, and adds nothing, if its nonce has been added before."""
        report = decode_report(self._scheme, nonce, public_share, input_share)
        key = report[0].tobytes()
        if key in self._nonces:
            return False
        self._batch.add(*report)
        self._nonces[key] = None
        return True

    def sketch(self, param: AggParam) -> bytes:
        """The live reports' first-round verifier shares, joined in the order added."""
        self._scheme.codec(param)
        if self._previous is not None:
            require_ancestors(param, self._previous)
        first = self._batch.sketch(param)
        self._previous = param
        return first

    def check(self, peer_first: bytes) -> bytes:
        """The live reports' second-round verifier shares."""
        return self._batch.check(peer_first)

    def finish(self, peer_second: bytes) -> bytes:
        """Drops the reports that failed for good, and returns the others' aggregate share."""
        return self._batch.finish(self._batch.judge(peer_second))

    @property
    def rejected(self) -> list[bytes]:
        """The nonces of the reports that have failed, in the order added."""
        nonces = list(self._nonces)
        return [nonces[position] for position in np.flatnonzero(~self._batch.live)]

    def close(self) -> None:
        """Frees the memory and the file."""
        self._batch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Aggregator: {len(self._nonces)} reports of {self._scheme.bits} bits>"
