"""What the two aggregators fix when a batch closes."""

from dataclasses import dataclass

PROTOCOLS = (1, 2)


@dataclass(frozen=True)
class Terms:
    """How a batch is collected. Nothing here may change once a report has been sketched.

    Protocol 1 is the draft's sketch, with a random vector for each report. Protocol 2 has one for
    a whole level, and sends 24 bytes for a report in place of 64. Only it takes these two:

    `basis` is the size from which the threshold and the noise follow, if not the batch's own.
    `closing` is a digest of the task, the batch's number and its reports.
    """

    protocol: int = 1
    basis: int | None = None
    closing: bytes = b""

    def __post_init__(self) -> None:
        if self.protocol not in PROTOCOLS or (self.protocol == 1 and (self.basis or self.closing)):
            raise ValueError("these are not the terms of any protocol")

    @property
    def first_round_elements(self) -> int:
        """For each report: Z, Z* and Z** in protocol 1, and Z alone in protocol 2."""
        return 3 if self.protocol == 1 else 1

    def encode(self, reports: int) -> bytes:
        """The terms for a batch of this size, as the views and the journal pin them."""
        size = reports.to_bytes(8)
        if self.protocol == 1:
            return size
        return size + bytes([self.protocol]) + (self.basis or reports).to_bytes(8) + self.closing
