"""One aggregator's noise, accounted for and drawn by OpenDP."""

from collections import deque
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from fractions import Fraction
from math import inf, isqrt, nextafter
from typing import Any

from poplar._extras import require
from poplar.errors import PoplarError
from poplar.privacy.calibration import Mechanism, paper_epsilon

# An exact sampler's running time depends on what it draws. Draws are made in blocks on another
# thread, so a reply waits for none, or at worst for whole blocks.
_BLOCK = 512
_MOST_AHEAD = 1 << 20


class Noise:
    """A supply of independent noise values. `ahead` is how many the first level will take."""

    def __init__(self, mechanism: Mechanism, ahead: int = 0) -> None:
        self.mechanism = mechanism
        self._measurement = measurement(mechanism)
        self._sampler = ThreadPoolExecutor(1, thread_name_prefix="poplar-noise")
        self._blocks: deque[Future[list[int]]] = deque()
        self._drawn: list[int] = []
        self._order(min(ahead, _MOST_AHEAD) + _BLOCK)

    def take(self, count: int) -> list[int]:
        """That many values, none of which is ever given out again."""
        # A level has at most twice the prefixes of the one before, unless levels are skipped.
        self._order(count + min(2 * count, _MOST_AHEAD) + _BLOCK)
        try:
            while len(self._drawn) < count:
                self._drawn += self._blocks.popleft().result()
        except CancelledError:
            raise PoplarError("the supply of noise was closed") from None
        values, self._drawn = self._drawn[:count], self._drawn[count:]
        return values

    def slack(self, counts: int) -> int:
        """How far both aggregators' noise can move a sum of that many counts."""
        return self.mechanism.slack(counts)

    def close(self) -> None:
        """Stop drawing. From another thread, this also ends a `take` that is waiting."""
        self._sampler.shutdown(wait=False, cancel_futures=True)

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
        # zCDP adds up under adaptive composition, so n levels at distance 1 cost what one
        # release costs at distance sqrt(n).
        distance = _float_above(Fraction(isqrt(mechanism.queries << 80) + 1, 1 << 40))
        converted: Any = dp.c.make_zCDP_to_approxDP(result)
        within = converted.map(distance).delta(privacy.epsilon) <= privacy.delta
    else:
        result = dp.m.make_laplace(counts, dp.l1_distance(T="i64"), scale)
        # OpenDP rounds 1 / scale up, and has no advanced composition.
        each = Fraction(nextafter(result.map(1), 0))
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
