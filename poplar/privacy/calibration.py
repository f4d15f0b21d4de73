"""How much noise a search needs for a guarantee, and how far that noise can move a count.

Neighbouring batches differ in one report voting or abstaining. That moves one count by one on
each counted level, whichever prefixes and reports a lying aggregator steers the search to, so
each level has sensitivity 1 and the levels compose adaptively. A person's K reports can all move
the same count, so they need K times the noise.

The budget is a number of equal units. A count spends one, or under Gaussian noise several, which
divide its variance. The counts that any one report can move never spend more than there are.

Both aggregators must prune and abort alike. Everything here is therefore exact or correctly
rounded decimal arithmetic, which no C library and no release of OpenDP can change. OpenDP then
accounts for the chosen scale before it draws any noise (see `noise.py`).
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache
from math import inf, isqrt, sqrt
from typing import Any, NamedTuple

from poplar.errors import InputError, PoplarError

NOISES = ("gaussian", "laplace")
MOST_PER_CLIENT = 10_000

# The chance that the noise in a count, or in a sum of counts, is beyond `Mechanism.slack`.
FAILURE = 2.0**-50

# (slack / scale)^2 for one count. Gaussian: two draws are subgaussian with variance 2 scale^2, and
# 2 exp(-142 / 4) < FAILURE. Laplace: the paper's 2 lambda / epsilon at lambda = 30 (appendix E.3);
# a Chernoff bound at 1 / (scale sqrt(2 n)) gives 2 exp(2 - 60 / sqrt(2)) < FAILURE for any n.
_SQUARED_TAIL = {"gaussian": 142, "laplace": 3600}

# Below the least scale there is next to no noise left to save. Up to the greatest, noised counts
# stay far from half of Field64's modulus, where they would change sign.
_LEAST_SCALE, _GREATEST_SCALE = Fraction(1, 10), Fraction(10**12)
_MOST_REPORTS = 2**60

# Any Renyi order gives a valid bound. Trying these in each decade comes within 0.2% of the best.
_STEPS = (*range(10, 20), *range(20, 50, 2), *range(50, 100, 5))


class Guarantee(NamedTuple):
    epsilon: float
    delta: float


@dataclass(frozen=True)
class Privacy:
    """An (epsilon, delta) guarantee for one whole collection, and the kind of noise behind it.

    It covers `per_client` reports of one person. A batch that joins m `windows` may hold m times
    as many, and is calibrated as for m times the levels. It then costs that person no more than m
    collections would, which is what `composed` counts on.
    """

    epsilon: float
    delta: float
    noise: str = "gaussian"
    windows: int = 1
    per_client: int = 1

    def __post_init__(self) -> None:
        for name, limit, wanted in (("epsilon", inf, "above 0"), ("delta", 1, "between 0 and 1")):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{name} must be a number {wanted}, not {value!r}")
            if not 0 < value < min(limit, 1e300):
                raise InputError(f"{name} must be a finite number {wanted}, not {value!r}")
            object.__setattr__(self, name, float(value))
        if self.noise not in NOISES:
            raise InputError(f"noise must be {' or '.join(NOISES)}, not {self.noise!r}")
        check_per_client(self.per_client)

    def composed(self, windows: int) -> Guarantee:
        """The guarantee for a person who reports in so many windows, however they are batched.

        Gaussian noise adds up in zCDP. The paper's Laplace noise gets the plain sum.
        """
        if self.noise != "gaussian" or windows == 1:
            return Guarantee(windows * self.epsilon, min(1.0, windows * self.delta))
        with localcontext(_context()):
            rho = windows * max(Decimal(0), _rho(self.epsilon, self.delta))
            epsilon = min(order * rho + cost for order, cost in _conversions(self.delta))
        return Guarantee(float(_context(3, ROUND_CEILING).plus(epsilon)), self.delta)

    def calibrate(self, levels: int, reports: int = 1, threshold: int = 1) -> "Mechanism":
        """The noise for a search that counts `levels` levels. A histogram is `calibrate(1)`.

        Only the paper's accounting looks at the reports and the threshold.
        """
        if self.noise == "gaussian":
            queries = levels * self.windows
            scale = _gaussian_scale(self, Fraction(queries))
        else:
            queries = levels * self.windows * max(1, -(-reports // threshold))
            scale = self.per_client * _laplace_scale(self.epsilon, self.delta, queries)
        return Mechanism(self, levels, queries, scale)

    def fewest_reports(
        self, levels: int, threshold: Callable[[int], int], accuracy: Fraction = Fraction(1)
    ) -> int | None:
        """The batch size from which the error is under `accuracy` times `threshold(reports)`.

        None if no size will do, as happens when the threshold is a fixed count.
        """

        def enough(reports: int) -> bool:
            count = max(1, threshold(reports))
            return self.calibrate(levels, reports, count).error < accuracy * count

        for power in range(_MOST_REPORTS.bit_length()):
            if threshold(2**power) <= 2**power and enough(2**power):
                sizes = range(2**power // 2 + 1, 2**power + 1)
                return sizes[
                    bisect_left(sizes, True, key=lambda n: threshold(n) <= n and enough(n))
                ]
        return None

    def check_threshold(
        self, levels: int, reports: int, threshold: Callable[[int], int], weight: int = 1
    ) -> None:
        """Refuse a search whose lowest threshold, `threshold(reports)`, noise alone could reach.

        The refusal speaks in the user's units, of which a vote has `weight`.
        """
        count = max(1, threshold(reports))
        error = self.calibrate(levels, reports, count).error
        if count > error:
            return
        fewest = self.fewest_reports(levels, threshold)
        if fewest is not None and fewest > reports:
            remedy = f"at least {fewest:,} reports would do, or raise the threshold or epsilon"
        else:
            least = bisect_left(
                range(error + 2),
                True,
                lo=count,
                key=lambda t: t > self.calibrate(levels, reports, t).error,
            )
            remedy = f"a threshold of {least * weight:,}, with at least as many reports, would do"
        raise InputError(
            f"noise of up to {error * weight:,} could alone reach the threshold of "
            f"{count * weight:,} in {reports:,} reports: {remedy}"
        )


@dataclass(frozen=True)
class Mechanism:
    """The noise that each aggregator adds to each count, composed over `queries` releases.

    Each of those is one unit of the budget, and one report's path may spend `levels` of them.
    `scale` is for a count that spends `spend`.
    """

    privacy: Privacy
    levels: int
    queries: int
    scale: Fraction
    spend: int = 1

    def __post_init__(self) -> None:
        if self.scale > _GREATEST_SCALE:
            raise InputError(
                f"epsilon {self.privacy.epsilon:g} is too small: the noise would drown any count"
            )

    def spending(self, spend: int) -> "Mechanism":
        """The noise for a count that spends so many units."""
        if spend == self.spend:
            return self
        privacy = self.privacy
        if privacy.noise != "gaussian" or not 1 <= spend <= self.levels:
            raise PoplarError(f"a count cannot spend {spend} units of this privacy budget")
        scale = _gaussian_scale(privacy, Fraction(self.queries, spend))
        return replace(self, scale=scale, spend=spend)

    @property
    def deviation(self) -> float:
        """The standard deviation of one aggregator's noise, or just above it. For display."""
        return float(self.scale) * (1 if self.privacy.noise == "gaussian" else sqrt(2))

    @property
    def error(self) -> int:
        """How far both aggregators' noise can move one count."""
        return self.slack(1)

    def slack(self, counts: int) -> int:
        """How far both aggregators' noise can move a sum of that many counts."""
        return self.mixed_slack({self.spend: counts})

    def mixed_slack(self, counts: Mapping[int, int]) -> int:
        """The same for a sum with so many counts of each spend."""
        variance = sum(n * self.spending(spend).scale ** 2 for spend, n in counts.items())
        return isqrt(int(_SQUARED_TAIL[self.privacy.noise] * variance))

    def band(self, threshold: int) -> tuple[int, int]:
        """No string with fewer votes than the first is found, and all with the second are."""
        return max(0, threshold - self.error), threshold + self.error

    def cap(self, reports: int, threshold: int) -> int:
        """The most prefixes to keep on a level. It bounds the work that a liar can cause.

        A prefix can pass with `error` votes too few, so keeping reports / threshold of them could
        crowd out a string above the band. Where the error nears the threshold, four times that
        many can pass only if their mean noise is 3/4 of `error`, which is rarer than FAILURE.
        """
        return min(reports // max(1, threshold - self.error), 4 * -(-reports // threshold))

    def uncrowded(self, reports: int, most: int, ratio: int) -> int:
        """A noised count that at most `most` candidates reach, out of `ratio` times as many.

        For Gaussian noise. Any n = most + 1 candidates hold at most `reports` votes, so to reach
        this their mean noise must pass d. That has a chance of exp(-n d^2 / (4 scale^2)) for each
        of under (e ratio)^n choices of them, and FAILURE is above exp(-35).
        """
        exponent = 1 + Fraction(7, 10) * ratio.bit_length() + Fraction(35, most + 1)
        return reports // (most + 1) + isqrt(int(4 * self.scale**2 * exponent)) + 2

    def describe(self, threshold: int | None = None) -> dict[str, Any]:
        """The guarantee and the error bound, as a result's JSON carries them."""
        band = {} if threshold is None else {"band": list(self.band(threshold))}
        return {
            "epsilon": self.privacy.epsilon,
            "delta": self.privacy.delta,
            "noise": self.privacy.noise,
            "scale": float(self.scale),
            "error": self.error,
            **band,
        }


def check_per_client(reports: int) -> None:
    if type(reports) is not int or not 1 <= reports <= MOST_PER_CLIENT:
        raise InputError(f"`per_client` must be a whole number from 1 to {MOST_PER_CLIENT:,}")


def _context(digits: int = 40, rounding: str = ROUND_HALF_EVEN) -> Context:
    """Arithmetic that owes nothing to the application's decimal settings."""
    return Context(digits, rounding, Emin=-999_999, Emax=999_999, clamp=0, traps=[])


@lru_cache(maxsize=16)
def _conversions(delta: float) -> tuple[tuple[Decimal, Decimal], ...]:
    """Pairs (a, cost), for each of which rho-zCDP gives an epsilon of a rho + cost.

    Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy", turn rho-zCDP
    into (epsilon, delta) at any order a > 1:
    epsilon = a rho + ln(1 - 1/a) + (ln(1/delta) - ln a) / (a - 1).
    """
    with localcontext(_context()):
        log_delta = Decimal(delta).ln()
        orders = (1 + Decimal(step).scaleb(power) for power in range(-3, 14) for step in _STEPS)
        return tuple((a, (1 - 1 / a).ln() - (log_delta + a.ln()) / (a - 1)) for a in orders)


@lru_cache(maxsize=256)
def _rho(epsilon: float, delta: float) -> Decimal:
    """The budget in zCDP that stays in the guarantee."""
    with localcontext(_context()):
        return max((Decimal(epsilon) - cost) / order for order, cost in _conversions(delta))


@lru_cache(maxsize=1024)
def _gaussian_scale(privacy: Privacy, releases: Fraction) -> Fraction:
    """The scale, rounded up to three digits, at which so many releases stay in the guarantee.

    Each is per_client^2 / (2 scale^2)-zCDP.
    """
    if (rho := _rho(privacy.epsilon, privacy.delta)) <= 0:
        return _GREATEST_SCALE + 1
    releases *= privacy.per_client**2
    with localcontext(_context()):
        variance = Decimal(releases.numerator) / releases.denominator / (2 * rho)
        # The margin covers OpenDP's outward rounding when it accounts for this scale.
        scale = variance.sqrt() * Decimal("1.000001")
    return max(_LEAST_SCALE, Fraction(_context(3, ROUND_CEILING).plus(scale)))


@lru_cache(maxsize=256)
def _laplace_scale(epsilon: float, delta: float, queries: int) -> Fraction:
    """One over the greatest three-digit epsilon per query that the paper's accounting allows."""

    def per_query(index: int) -> Fraction:
        return (100 + index % 900) * Fraction(10) ** (index // 900 - 15)

    def exceeds(index: int) -> bool:
        return paper_epsilon(per_query(index), queries, delta) > Decimal(epsilon)

    # From 10^-13, past the greatest scale, to 10, the least.
    return 1 / per_query(bisect_left(range(14 * 900 + 1), True, lo=1, key=exceeds) - 1)


def paper_epsilon(per_query: Fraction, queries: int, delta: float) -> Decimal:
    """The advanced composition of appendix E.1, or the plain sum where few queries make it less."""
    with localcontext(_context()):
        each = Decimal(per_query.numerator) / per_query.denominator
        spread = (-2 * queries * Decimal(delta).ln()).sqrt() * each
        return min(queries * each, spread + queries * each * (each.exp() - 1))
