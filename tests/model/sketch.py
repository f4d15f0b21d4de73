"""The sketch that tests a shared vector for one vote at most (paper, appendix C.4)."""


def correlation(p, authenticator, masks):
    """(A, B), from the client's authenticator and the sum (a, b, c) of both parties' masks."""
    a, b, c = masks
    return [(authenticator - 2 * a) % p, (a * a + b - a * authenticator + c) % p]


def first_round(p, pairs, challenge, masks):
    """`pairs` holds a share of (vote, authenticator x vote) for each position."""
    a, b, c = masks
    for (vote, proof), r in zip(pairs, challenge, strict=True):
        a, b, c = a + r * vote, b + r * r * vote, c + r * proof
    return [a % p, b % p, c % p]


def second_round(p, party, opened, correlation_share):
    z, z_squares, z_proofs = opened
    a, b = correlation_share
    return [(party * (z * z - z_squares - z_proofs) + a * z + b) % p]


def second_round_from_z(p, party, z, own_first, correlation_share):
    """Protocol 2 opens only Z. The check is linear in Z* and Z**, so their shares will do."""
    _, z_squares, z_proofs = own_first
    a, b = correlation_share
    return [(party * z * z + a * z + b - z_squares - z_proofs) % p]
