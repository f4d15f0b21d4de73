"""Encrypts input shares to an aggregator, and opens and checks them, as DAP says."""

import os
from collections.abc import Iterable
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pyhpke import AEADId, CipherSuite, KDFId, KEMId, OpenError

from poplar.errors import DecodeError, ProtocolError
from poplar.task import dap
from poplar.task.dap import Ciphertext, HpkeConfig, ReportError, ReportShare
from poplar.task.task import Task

# DAP's one mandatory suite.
_ALGORITHMS = (KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.AES128_GCM)
_CODES = tuple(algorithm.value for algorithm in _ALGORITHMS)
_SUITE = CipherSuite.new(*_ALGORITHMS)

# By aggregator ID. The last two bytes are the roles: client (1) to leader (2) or helper (3).
_INFO = (dap.VERSION + b" input share\x01\x02", dap.VERSION + b" input share\x01\x03")

CLOCK_SKEW = 300  # seconds by which a client's clock may be ahead of the leader's


class KeyPair:
    """An aggregator's key. Store `secret`; the rest follows from it."""

    def __init__(self, secret: bytes) -> None:
        if len(secret) != 32:
            raise DecodeError("an HPKE secret key has 32 bytes")
        self.secret = secret
        self._key = _SUITE.kem.deserialize_private_key(secret)
        public = X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()
        # An ID that follows the key lets a server with a new key answer outdated_config.
        self.config = HpkeConfig(public[0], _CODES[0], _CODES[1], _CODES[2], public)

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(32))

    def __reduce__(self) -> tuple[type[Self], tuple[bytes]]:
        return type(self), (self.secret,)

    def open(self, agg_id: int, aad: bytes, ciphertext: Ciphertext) -> bytes | None:
        """The plaintext, or None if it was not sealed to this key with this associated data."""
        try:
            context = _SUITE.create_recipient_context(ciphertext.enc, self._key, _INFO[agg_id])
            return context.open(bytes(ciphertext.payload), aad)
        except (OpenError, ValueError):  # ValueError: `enc` has the wrong size or a small order
            return None


def choose(configs: Iterable[HpkeConfig]) -> HpkeConfig:
    """The first configuration with the suite that we support."""
    for config in configs:
        if (config.kem, config.kdf, config.aead) == _CODES:
            return config
    raise ProtocolError("no HPKE configuration offers X25519, HKDF-SHA256 and AES-128-GCM")


def seal(config: HpkeConfig, agg_id: int, aad: bytes, plaintext: bytes) -> Ciphertext:
    """SealBase for an input share."""
    try:
        key = _SUITE.kem.deserialize_public_key(config.public_key)
        enc, context = _SUITE.create_sender_context(key, _INFO[agg_id])
    except ValueError:
        raise ProtocolError("an aggregator's HPKE public key is not valid") from None
    return Ciphertext(config.id, enc, context.seal(plaintext, aad))


def open_share(
    task: Task, key: KeyPair, agg_id: int, share: ReportShare, now: float
) -> memoryview | ReportError:
    """The input share, or why the report is refused. `now` is POSIX time.

    These are the checks of "Input Share Decryption" and "Input Share Validation", cheapest first,
    except that the shares' field elements are left to `Scheme.well_formed`, which works in bulk.
    """
    metadata, public_share, ciphertext = share
    if ciphertext.config_id != key.config.id:
        return ReportError.HPKE_DECRYPT_ERROR if agg_id else ReportError.OUTDATED_CONFIG
    # The leader has acknowledged what the helper gets, so the helper's clock must not refuse it.
    if agg_id == 0 and metadata.time * task.time_precision > now + CLOCK_SKEW:
        return ReportError.REPORT_TOO_EARLY
    if agg_id == 0 and task.windows and metadata.time < task.windows.first_open(now):
        return ReportError.REPORT_DROPPED
    # The draft defines no report extension, so any is an unrecognised one.
    if metadata.extensions or len(public_share) != task.scheme.public_share_size:
        return ReportError.INVALID_MESSAGE
    aad = dap.encode_aad(task.id, task.configuration, metadata, public_share)
    plaintext = key.open(agg_id, aad, ciphertext)
    if plaintext is None:
        return ReportError.HPKE_DECRYPT_ERROR
    try:
        extensions, input_share = dap.decode_plaintext(plaintext)
    except DecodeError:
        return ReportError.INVALID_MESSAGE
    if extensions or len(input_share) != task.scheme.input_share_size:
        return ReportError.INVALID_MESSAGE
    return input_share
