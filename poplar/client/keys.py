"""An aggregator's public key, as fresh as a client can cheaply keep it."""

import time

from poplar.client.endpoint import Endpoint, Waiting
from poplar.task import dap, hpke
from poplar.task.dap import HpkeConfig
from poplar.task.links import UnavailableError

_RENEWAL = 2.0  # seconds, at most, that a report waits for a key that it could do without


def fetch_configs(owner: Endpoint, patience: float, waiting: Waiting | None = None) -> bytes:
    """An aggregator's HpkeConfigList, which is well-formed."""

    def parse(body: bytes) -> bytes:
        dap.decode_configs(body)
        return body

    return owner.request(
        "GET", "hpke_config", patience=patience, limit=2 + 0xFFFF, waiting=waiting, parse=parse
    )


def read_key(configs: bytes) -> HpkeConfig:
    return hpke.choose(dap.decode_configs(configs))


class KeyCache:
    """Fetches a key from its owner: a leader that named the helper's could read both shares."""

    def __init__(self, owner: Endpoint, timeout: float, key: HpkeConfig | None = None) -> None:
        self._owner = owner
        self._timeout = timeout
        self._key = key
        # The wall clock, since the monotonic one stands still while a machine sleeps.
        self._fetched = time.time()
        self._failed = self._rest = 0.0

    def get(self, lifetime: float) -> HpkeConfig:
        """The key, renewed if it is `lifetime` seconds old. While its owner is away, the last."""
        now = time.time()
        if self._key is None:
            return self.fetch()
        if abs(now - self._fetched) < lifetime or abs(now - self._failed) < self._rest:
            return self._key
        try:
            return self._fetch(min(self._timeout / 4 or _RENEWAL, _RENEWAL), once=True)
        except UnavailableError:
            # A server that was away may come back with a new key, so ask again soon. But a silent
            # one must take no more than a tenth of the client's time.
            self._failed = time.time()
            self._rest = 9 * (self._failed - now)
            return self._key

    def fetch(self) -> HpkeConfig:
        """The key that its owner has now."""
        return self._fetch(self._timeout, once=False)

    def expire(self) -> None:
        """Have the next `get` renew the key."""
        self._fetched = self._rest = 0.0

    def _fetch(self, patience: float, once: bool) -> HpkeConfig:
        def waiting(error: UnavailableError) -> None:
            if once:
                raise error

        key = self._key = read_key(fetch_configs(self._owner, patience, waiting))
        self._fetched = time.time()
        return key
