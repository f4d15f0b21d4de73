"""The malicious-secure sketch (paper, appendix C.4), on any additively shared vector.

In two rounds, two aggregators learn whether a vector is zero but for at most one 1, and nothing
else. An authenticator and its correlated randomness serve one run only.
"""

import numpy as np

from poplar.crypto import xof
from poplar.crypto.arguments import instance
from poplar.crypto.core import context, exact, integer, lib, ptr
from poplar.crypto.field import Elements, Field, checked
from poplar.errors import VerificationError

__all__ = ["challenge", "correlate", "encode", "first_round", "second_round", "verify"]

_POPLAR1_ID, _USAGE_VERIFY_RAND = 6, 4


def encode(field: Field, vector: Elements, authenticator: Elements) -> Elements:
    """Client: the row (v, authenticator x v) for each v. The authenticator is `field.random()`."""
    vector = checked(field, vector, (None,), "vector")
    authenticator = checked(field, authenticator, (), "authenticator")
    return np.stack([vector, field.mul(vector, authenticator)], axis=1)


def correlate(field: Field, authenticator: Elements) -> tuple[Elements, Elements]:
    """Client: each aggregator's share of fresh correlated randomness (a, b, c, A, B)."""
    authenticator = checked(field, authenticator, (), "authenticator")
    masks, products = field.random(3), field.zeros(2)
    lib.poplar_sketch_correlate(field.encoded_size, ptr(masks), ptr(authenticator), ptr(products))
    return field.share(np.concatenate([masks, products]))


def challenge(
    field: Field, length: int, verify_key: bytes, ctx: bytes, nonce: bytes, level: int = 0
) -> Elements:
    """Aggregators: their common randomness, as Poplar1 derives it. Clients must not learn it."""
    size = instance(field, Field, "field").encoded_size
    key = exact(verify_key, lib.POPLAR_VERIFY_KEY_SIZE, "verify_key")
    dst = xof.tag(xof.VDAF_CLASS, _POPLAR1_ID, _USAGE_VERIFY_RAND, context(ctx))
    binder = exact(nonce, lib.POPLAR_NONCE_SIZE, "nonce")
    binder += integer(level, 0, lib.POPLAR_MAX_BITS - 1, "level").to_bytes(2)
    return field.decode(xof.turboshake128(key, dst, binder, length, size))


def first_round(
    field: Field, share: Elements, correlation: Elements, challenge: Elements
) -> Elements:
    """Aggregator: three elements for its peer, from its shares of `encode` and `correlate`."""
    share = checked(field, share, (None, 2), "share")
    correlation = checked(field, correlation, (5,), "correlation")
    challenge = checked(field, challenge, (len(share),), "challenge")
    votes, authenticators, out = share[:, 0].copy(), share[:, 1].copy(), field.zeros(3)
    vectors = ptr(votes), ptr(authenticators), ptr(challenge), len(share)
    lib.poplar_sketch_first(field.encoded_size, *vectors, ptr(correlation), ptr(out))
    return out


def second_round(
    field: Field, agg_id: int, correlation: Elements, first: Elements, peer_first: Elements
) -> Elements:
    """Aggregator: a vector of one element for its peer.

    Answer one `peer_first` only: two answers give away the correlated randomness, and so the vote.
    """
    products = checked(field, correlation, (5,), "correlation")[3:]
    agg_id, out = integer(agg_id, 0, 1, "agg_id"), field.zeros(1)
    opened = field.add(
        checked(field, first, (3,), "first"), checked(field, peer_first, (3,), "peer_first")
    )
    lib.poplar_sketch_second(field.encoded_size, agg_id, ptr(opened), ptr(products), 1, ptr(out))
    return out


def verify(field: Field, second: Elements, peer_second: Elements) -> None:
    """Aggregator: raises `VerificationError` unless the two second-round shares cancel."""
    second = checked(field, second, (1,), "second")
    if field.add(second, checked(field, peer_second, (1,), "peer_second")).any():
        raise VerificationError(
            "the sketch failed: the vector is not one vote, or the peer cheated"
        )
