"""The errors that Poplar raises. No message holds a key, seed, share or token."""


class PoplarError(Exception):
    """The base of every error that Poplar raises."""


class InputError(PoplarError, ValueError):
    """An argument, a setting or a user's file cannot be used."""


class DecodeError(InputError):
    """Bytes are not a valid encoding of the message that was expected."""


class VerificationError(PoplarError):
    """A report failed the sketch."""


class ProtocolError(PoplarError):
    """A rule of the protocol was broken."""


class RefusedError(ProtocolError):
    """A server refused a request, with an HTTP `status`, or a report, for one of DAP's reasons."""

    status: int = 200
    reason: str | None = None


class AbortError(ProtocolError):
    """A collection has ended for good, without a result."""


class DroppedError(PoplarError):
    """A Reporter gave up a value."""


class ResourceError(PoplarError):
    """The machine lacks the memory or the disk for the job."""
