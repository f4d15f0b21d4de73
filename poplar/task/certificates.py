"""What a server can tell of its own certificate."""

import ssl
from pathlib import Path

from cryptography import x509

_ROUND_TRIPS = 4  # more than any handshake takes


def expiry(chain: Path) -> float | None:
    """The POSIX time at which the first certificate of a PEM chain ends, if it can be read."""
    try:
        first = x509.load_pem_x509_certificates(chain.read_bytes())[0]
    except (OSError, ValueError):  # OpenSSL reads some files that this library does not.
        return None
    return first.not_valid_after_utc.timestamp()


def distrust(server: ssl.SSLContext, client: ssl.SSLContext, host: str) -> str | None:
    """Why this client would not trust this server as `host`, from a handshake in memory."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up, server_hostname=host), server.wrap_bio(up, down, True)
    for end in ends * _ROUND_TRIPS:
        try:
            end.do_handshake()
            return None  # Neither end finishes before the client has checked the certificate.
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            return str(getattr(error, "verify_message", None) or error.reason).rstrip(".")
    return "the handshake does not end"
