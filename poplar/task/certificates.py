"""Reads what the standard library cannot of a certificate."""

from pathlib import Path

from cryptography import x509


def expiry(chain: Path) -> float | None:
    """The POSIX time at which the first certificate of a PEM chain ends, if it can be read."""
    try:
        first = x509.load_pem_x509_certificates(chain.read_bytes())[0]
    except (OSError, ValueError):  # OpenSSL reads some files that this library does not.
        return None
    return first.not_valid_after_utc.timestamp()
