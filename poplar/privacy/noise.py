"""One aggregator's noise, accounted for and drawn by OpenDP."""

from collections import Counter, deque
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from fractions import Fraction
from math import inf, isqrt, nextafter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from poplar._extras import require
from poplar.errors import PoplarError
from poplar.privacy.calibration import Mechanism, paper_epsilon

# For each count of a level, the units of the budget that it spends.
Spends: TypeAlias = NDArray[np.int64]

# An exact sampler's running time depends on what it draws. Draws are made in blocks on another
# thread, so a reply waits for none, or at worst for whole blocks.
_BLOCK = 512
_MOST_AHEAD = 1 << 20


class Noise:
    """Independent noise values, at the scale that each count's spend buys.

    `ahead` is how many the first level will take. `spends` are all that a count may have, beside
    one unit. OpenDP confirms each of their scales here, before anything is released.
    """

    def __init__(self, mechanism: Mechanism, ahead: int = 0, spends: Iterable[int] = ()) -> None:
        self.mechanism = mechanism
        measurements = {spend: measurement(mechanism.spending(spend)) for spend in (1, *spends)}
        self._sampler = ThreadPoolExecutor(1, thread_name_prefix="poplar-noise")
        self._supplies = {
            spend: _Supply(draw, self._sampler, ahead if spend == 1 else 0)
            for spend, draw in measurements.items()
        }

    def draw(self, spends: Spends) -> list[int]:
        """One value for each count of a level. None is ever given out again."""
        values = np.zeros(len(spends), np.int64)
        for spend in np.unique(spends).tolist():
            chosen = np.flatnonzero(spends == spend)
            values[chosen] = self._supplies[spend].take(len(chosen))
        drawn: list[int] = values.tolist()
        return drawn

    def limits(self, spends: Spends) -> tuple[list[int], int]:
        """How far both aggregators' noise can move each count of a level, and their sum."""
        counts = Counter(each := spends.tolist())
        errors = {spend: self.mechanism.spending(spend).error for spend in counts}
        return [errors[spend] for spend in each], self.mechanism.mixed_slack(counts)

    def close(self) -> None:
        """Stop drawing. From another thread, this also ends a `draw` that is waiting."""
        self._sampler.shutdown(wait=False, cancel_futures=True)


class _Supply:
    """The values of one scale, drawn ahead."""

    def __init__(self, measurement: Any, sampler: ThreadPoolExecutor, ahead: int) -> None:
        self._measurement, self._sampler = measurement, sampler
        self._blocks: deque[Future[list[int]]] = deque()
        self._drawn: list[int] = []
        self._order(min(ahead, _MOST_AHEAD) + _BLOCK)

    def take(self, count: int) -> list[int]:
        # A level has at most twice the prefixes of the one before, unless levels are skipped.
        self._order(count + min(2 * count, _MOST_AHEAD) + _BLOCK)
        try:
            while len(self._drawn) < count:
                self._drawn += self._blocks.popleft().result()
        except CancelledError:
            raise PoplarError("the supply of noise was closed") from None
        values, self._drawn = self._drawn[:count], self._drawn[count:]
        return values

    def _order(self, count: int) -> None:
        try:
            while len(self._drawn) + _BLOCK * len(self._blocks) < count:
                self._blocks.append(self._sampler.submit(self._measurement, [0] * _BLOCK))
        except RuntimeError:
            raise PoplarError("the supply of noise was closed") from None


def measurement(mechanism: Mechanism) -> Any:
    """OpenDP's mechanism on integer vectors, once OpenDP has found it within the guarantee."""
    require("dp", "differential privacy")
    import opendp.prelude as dp

    dp.enable_features("contrib")
    privacy = mechanism.privacy
    # OpenDP reads the scale as an exact rational, and samples with integer arithmetic alone.
    scale = _float_above(mechanism.scale)
    counts = dp.vector_domain(dp.atom_domain(T="i64"))
    result: Any
    if privacy.noise == "gaussian":
        result = dp.m.make_gaussian(counts, dp.l2_distance(T="f64"), scale)
        # zCDP adds up under adaptive composition, so n counts at distance K cost what one
        # release costs at distance K sqrt(n). The whole budget pays for queries / spend of these.
        squared = (mechanism.queries * privacy.per_client**2 << 80) // mechanism.spend
        distance = _float_above(Fraction(isqrt(squared) + 1, 1 << 40))
        converted: Any = dp.c.make_zCDP_to_approxDP(result)
        within = converted.map(distance).delta(privacy.epsilon) <= privacy.delta
    else:
        result = dp.m.make_laplace(counts, dp.l1_distance(T="i64"), scale)
        # OpenDP rounds K / scale up, and has no advanced composition.
        each = Fraction(nextafter(result.map(privacy.per_client), 0))
        within = paper_epsilon(each, mechanism.queries, privacy.delta) <= privacy.epsilon
    if not within:
        raise PoplarError(
            f"OpenDP does not confirm ({privacy.epsilon:g}, {privacy.delta:g})-differential "
            f"privacy for {privacy.noise} noise of scale {scale:g}"
        )
    return result


def _float_above(value: Fraction) -> float:
    nearest = float(value)
    return nearest if nearest >= value else nextafter(nearest, inf)
