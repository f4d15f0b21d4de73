"""The eight rules of docs/security.md, which each aggregator enforces for itself.

Search the package for "Rule 3", say, to find the lines that enforce one.

    Rule 1  It derives each level's candidates itself.             protocol/party.py
    Rule 2  A report joins one batch, which is collected once.     store/ledger.py
    Rule 3  It answers each step for one input only.               protocol/pins.py
    Rule 4  A report that has failed stays out.                    protocol/party.py
    Rule 5  It aborts on impossible counts.                        protocol/rules.py
    Rule 6  It aborts when a batch has shrunk too far.             protocol/rules.py
    Rule 7  Results come from the last level only.                 queries/heavy_hitters.py
    Rule 8  The task ID commits to the verify key.                 task/task.py
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from poplar.errors import AbortError


@dataclass(frozen=True)
class Limits:
    min_batch: int = 0
    max_rejected: Fraction = Fraction(1)


def check_counts(
    counts: Sequence[int], live: int, level: int, errors: Sequence[int], excess: int
) -> None:
    """Rule 5: abort on counts that no reports could give.

    Noise can move each count by its own of `errors`, and their sum by `excess`. Children that
    outweigh their parent are no cause, since one lying client can bring that about.
    """
    bounded = list(zip(counts, errors, strict=True))
    if any(count < -error for count, error in bounded):
        raise AbortError(f"a count on level {level} is negative: the other aggregator is faulty")
    above_ceiling = any(count > live + error for count, error in bounded)
    if above_ceiling or sum(counts) > live + excess:
        raise AbortError(
            f"the counts on level {level} exceed the {live} live reports: the other aggregator is "
            "faulty"
        )


def check_limits(limits: Limits, reports: int, live: int, level: int) -> None:
    """Rule 6: abort, before any share is released, if the batch has shrunk too far."""
    if live < limits.min_batch:
        raise AbortError(
            f"only {live} reports are left on level {level}, and the minimum batch size is "
            f"{limits.min_batch}"
        )
    if reports - live > limits.max_rejected * reports:
        raise AbortError(
            f"{reports - live} of {reports} reports were rejected by level {level}, and the "
            f"limit is {float(100 * limits.max_rejected):g}%"
        )


def check_blanks(limits: Limits, live: int, blank: int) -> None:
    """Rule 6 without noise: blanks hide nobody, so they do not count towards the minimum."""
    if live - blank < limits.min_batch:
        raise AbortError(
            f"only {live - blank} of {live} reports are not blank, and the minimum batch size is "
            f"{limits.min_batch}"
        )
