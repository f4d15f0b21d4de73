"""What one query costs an aggregator, how much noise it has, and how rare a string it finds."""

from dataclasses import dataclass
from fractions import Fraction

from poplar.crypto.scheme import NONCE_SIZE, Scheme
from poplar.crypto.shares import INNER, LEAF
from poplar.local import timing, workload
from poplar.privacy import noise
from poplar.privacy.calibration import FAILURE
from poplar.queries.cost import SHARD_COST, WALK_COST, Forecast
from poplar.queries.query import Query
from poplar.queries.sizes import refusal

# The paper's example (appendix E.3) holds the noise to 60,000 at a threshold of 500,000.
ACCURACY = Fraction(12, 100)
RECALL = 0.9


@dataclass(frozen=True)
class NoisePlan:
    """The noise that a guarantee takes."""

    epsilon: float
    delta: float
    kind: str
    scale: float
    deviation: float  # Of one aggregator's noise.
    queries: int  # The releases that the accounting composes over.
    query_epsilon: float | None  # Laplace only.
    error: int  # Both aggregators' noise moves a count further than this ...
    failure: float  # ... with at most this chance.
    prefix_error: int | None  # The same for a heavy prefix, where those are reported.
    band: tuple[int, int] | None  # Never found below the first count, always from the second.
    refusal: str | None  # Why a batch of this size would be refused.
    # These two are None where the threshold does not grow with the batch.
    fewest_clients: int | None  # For a batch not to be refused.
    accurate_clients: int | None  # For an error under `accuracy` times the threshold.
    accuracy: float


@dataclass(frozen=True)
class Cost:
    """One aggregator's costs at one stride, in bytes and seconds.

    Those not named `most_` or `widest` take strings to be as skewed as in the paper's workload.
    """

    stride: int
    threshold: int | None
    holders: int | None  # With which a string of the full size is found with a chance of `RECALL`.
    report_size: int  # Before encryption.
    levels: int
    round_trips: int
    prefixes: int  # The prefix counts that the aggregators learn.
    widest: int  # The most candidates that a level can have.
    traffic: int  # Between the aggregators while collecting, both ways together.
    memory: int
    most_memory: int
    evaluations: int
    work: int  # All of it, the clients' too, as a number of evaluations. No timing enters it.
    seconds: float  # An estimate for one core of this machine, without the network.
    most_seconds: float
    noise: NoisePlan | None


def share_size(scheme: Scheme) -> int:
    """What one aggregator gets of a report, before encryption."""
    return NONCE_SIZE + scheme.public_share_size + scheme.input_share_size


def cost(query: Query, reports: int, mean_bytes: int | None = None) -> Cost:
    """For a batch of so many reports. Times the kernel, for a fraction of a second."""
    scheme, widest = query.scheme, query.width(reports)
    typical = query.forecast_random(workload.expected_holders(reports), mean_bytes)
    widths, most = typical.widths, query.forecast_most(reports)
    # In protocol 2, three field elements for each report's sketch, and two for each candidate.
    sizes = [INNER.size] * (len(widths) - 1) + [LEAF.size]
    counting = sum(
        (3 * reports + 2 * width) * size for width, size in zip(widths, sizes, strict=True)
    )
    return Cost(
        stride=query.stride,
        threshold=query.cutoff(reports),
        holders=query.holders_needed(reports, RECALL),
        report_size=share_size(scheme) + scheme.input_share_size,
        levels=len(widths),
        round_trips=2 * len(widths) + typical.openings + 1,
        prefixes=sum(widths),
        widest=widest,
        traffic=counting + 2 * typical.payloads * scheme.payload_size,
        memory=reports * typical.state_size(scheme),
        most_memory=reports * most.state_size(scheme),
        evaluations=reports * sum(widths),
        work=round(reports * (SHARD_COST * scheme.bits + sum(typical.costs(scheme)))),
        seconds=_seconds(query, reports, typical),
        most_seconds=_seconds(query, reports, most),
        noise=_noise(query, reports),
    )


def _seconds(query: Query, reports: int, forecast: Forecast) -> float:
    inner, last = timing.speeds(query)
    opened = forecast.payloads * query.scheme.payload_size
    masking = opened * timing.opening_speed() if opened else 0
    walking = WALK_COST * forecast.walked * inner.evaluation
    *above, leaves = forecast.widths
    each = sum(map(inner.seconds, above)) + walking + last.seconds(leaves) + masking
    drawing = timing.noise_speed(query.privacy.noise) if query.privacy else 0
    return reports * each + drawing * sum(forecast.widths)


def _noise(query: Query, reports: int) -> NoisePlan | None:
    if (mechanism := query.mechanism(reports)) is None:
        return None
    noise.measurement(mechanism)  # Have OpenDP confirm the guarantee before it is shown.
    privacy, guarantee = mechanism.privacy, query.guarantee(reports) or {}
    each = float(privacy.per_client / mechanism.scale)
    return NoisePlan(
        epsilon=privacy.epsilon,
        delta=privacy.delta,
        kind=privacy.noise,
        scale=float(mechanism.scale),
        deviation=mechanism.deviation,
        queries=mechanism.queries,
        query_epsilon=each if privacy.noise == "laplace" else None,
        error=guarantee["error"],
        failure=FAILURE,
        prefix_error=mechanism.error if query.prefixes else None,
        band=tuple(guarantee["band"]) if "band" in guarantee else None,
        refusal=refusal(query, 1, reports),
        fewest_clients=query.fewest_reports(Fraction(1)),
        accurate_clients=query.fewest_reports(ACCURACY),
        accuracy=float(ACCURACY),
    )
