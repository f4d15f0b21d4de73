"""What a collection will cost and how exact it will be, worked out before any report exists."""

from dataclasses import dataclass, replace
from fractions import Fraction

from poplar.crypto.scheme import NONCE_SIZE
from poplar.crypto.shares import INNER, LEAF
from poplar.errors import InputError
from poplar.local import timing, workload
from poplar.privacy import noise
from poplar.privacy.calibration import FAILURE
from poplar.queries.cost import Forecast
from poplar.queries.query import Query

# The paper's example (appendix E.3) holds the noise to 60,000 at a threshold of 500,000.
ACCURACY = Fraction(12, 100)

_STRIDES = (1, 2, 4)
_MOST_CLIENTS = 10**12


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
    levels: int
    round_trips: int
    prefixes: int  # The prefix counts that the aggregators learn.
    widest: int  # The most candidates that a level can have.
    traffic: int  # Between the aggregators while collecting, both ways together.
    memory: int
    most_memory: int
    evaluations: int
    seconds: float  # An estimate for one core of this machine, without the network.
    most_seconds: float
    noise: NoisePlan | None


@dataclass(frozen=True)
class Plan:
    """The numbers behind `poplar plan`."""

    clients: int
    bits: int
    threshold: int | None
    report_size: int  # Before encryption.
    forwarded: int  # From the leader to the helper as reports arrive, before encryption.
    disk: int  # One aggregator's scratch files during a collection.
    stored: int  # One aggregator's shares, which a server also keeps until they are collected.
    cost: Cost  # At the query's own stride.
    strides: tuple[Cost, ...]  # The same at several strides, for comparison.


def plan(query: Query, clients: int) -> Plan:
    """Size `query` for that many clients. Times the kernel, for a fraction of a second."""
    if not 1 <= clients <= _MOST_CLIENTS:
        raise InputError(
            f"the number of clients must be from 1 to {_MOST_CLIENTS:,}, not {clients}"
        )
    if query.privacy is None:
        query.check_batch(clients)
    scheme = query.scheme
    strides = {query.stride, *_STRIDES}.intersection(query.strides)
    costs = {stride: _cost(replace(query, stride=stride), clients) for stride in sorted(strides)}
    share = NONCE_SIZE + scheme.public_share_size + scheme.input_share_size
    return Plan(
        clients=clients,
        bits=scheme.bits,
        threshold=query.cutoff(clients),
        report_size=share + scheme.input_share_size,
        forwarded=clients * share,
        disk=clients * scheme.stored_size,
        stored=clients * share,
        cost=costs[query.stride],
        strides=tuple(costs.values()),
    )


def _cost(query: Query, clients: int) -> Cost:
    scheme, widest = query.scheme, query.width(clients)
    typical = query.forecast_random(workload.expected_holders(clients))
    widths, most = typical.widths, query.forecast_most(clients)
    # In protocol 2, three field elements for each report's sketch, and two for each candidate.
    sizes = [INNER.size] * (len(widths) - 1) + [LEAF.size]
    counting = sum(
        (3 * clients + 2 * width) * size for width, size in zip(widths, sizes, strict=True)
    )
    return Cost(
        stride=query.stride,
        levels=len(widths),
        round_trips=2 * len(widths) + typical.openings + 1,
        prefixes=sum(widths),
        widest=widest,
        traffic=counting + 2 * typical.payloads * scheme.payload_size,
        memory=clients * typical.state_size(scheme),
        most_memory=clients * most.state_size(scheme),
        evaluations=clients * sum(widths),
        seconds=clients * _seconds(query, typical),
        most_seconds=clients * _seconds(query, most),
        noise=_noise(query, clients),
    )


def _seconds(query: Query, forecast: Forecast) -> float:
    """One report's share of the time."""
    inner, last = timing.speeds(query)
    opened = forecast.payloads * query.scheme.payload_size
    masking = opened * timing.opening_speed() if opened else 0
    *above, leaves = forecast.widths
    return sum(map(inner.seconds, above)) + last.seconds(leaves) + masking


def _noise(query: Query, clients: int) -> NoisePlan | None:
    if (mechanism := query.mechanism(clients)) is None:
        return None
    noise.measurement(mechanism)  # Have OpenDP confirm the guarantee before it is shown.
    privacy, guarantee, refusal = mechanism.privacy, query.guarantee(clients) or {}, None
    try:
        query.check_batch(clients)
    except InputError as error:
        refusal = str(error)
    return NoisePlan(
        epsilon=privacy.epsilon,
        delta=privacy.delta,
        kind=privacy.noise,
        scale=float(mechanism.scale),
        deviation=mechanism.deviation,
        queries=mechanism.queries,
        query_epsilon=float(1 / mechanism.scale) if privacy.noise == "laplace" else None,
        error=guarantee["error"],
        failure=FAILURE,
        band=tuple(guarantee["band"]) if "band" in guarantee else None,
        refusal=refusal,
        fewest_clients=query.fewest_reports(Fraction(1)),
        accurate_clients=query.fewest_reports(ACCURACY),
        accuracy=float(ACCURACY),
    )
