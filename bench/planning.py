"""Holds `poplar plan`'s estimates against real runs on this machine, with the OpenDNS names."""

import time
from collections import Counter
from contextlib import ExitStack, closing

from bench import figures, names
from bench.common import verdict, write_json
from poplar.crypto.scheme import NONCE_SIZE, random_rows
from poplar.engine.batch import LocalBatch
from poplar.local.costs import cost
from poplar.privacy.calibration import Privacy
from poplar.protocol.roles import Helper, Leader
from poplar.protocol.terms import Terms
from poplar.queries.kinds import new_query
from poplar.queries.query import Query
from poplar.queries.threshold import Threshold

NOISY = {"threshold": Threshold.parse("auto"), "privacy": Privacy(1.22, 2**-40)}
SETTINGS = {
    "0.2%, no noise": {"threshold": Threshold.parse("0.2%")},
    "auto": NOISY,
    "auto, hash": NOISY | {"long_strings": "hash"},
}
_CONTEXT, _KEY = b"poplar bench", bytes(32)


def collect(query: Query, tally: Counter[str]) -> dict[str, float]:
    """One collection's figures, under the names that a plan has for them."""
    values, traffic = list(tally.elements()), 0
    batches = [LocalBatch(query.scheme, agg_id, _KEY, _CONTEXT) for agg_id in range(2)]
    for start in range(0, len(values), batches[0].chunk):
        indices, payloads = query.measure(values[start : start + batches[0].chunk])
        nonces = random_rows(len(indices), NONCE_SIZE)
        public, *inputs = query.scheme.shard(_CONTEXT, indices, nonces, payloads)
        for batch, shares in zip(batches, inputs, strict=True):
            batch.add(nonces, public, shares)
    with ExitStack() as stack:
        leader = Leader(query, _KEY, len(values), lambda: batches[0], terms=Terms(2))
        stack.enter_context(closing(leader))
        helper = Helper(query, _KEY, len(values), lambda: batches[1], terms=Terms(2))
        stack.enter_context(closing(helper))
        start = time.process_time()
        while (request := leader.request()) is not None:
            leader.work()
            leader.receive(response := helper.respond(request))
            traffic += len(request) + len(response)
        seconds = (time.process_time() - start) / 2
        return {"evaluations": leader.outcome.evaluations, "traffic": traffic, "seconds": seconds}


def main() -> None:
    parser = figures.parser(__doc__)
    names.add_domains_option(parser)
    parser.add_argument("--clients", type=int, default=30_000)
    args = parser.parse_args()
    ranked = names.domains(args.domains, Query.max_bytes)
    tally, mean = names.held(ranked, args.clients), round(sum(map(len, ranked)) / len(ranked))
    verdicts = []
    for label, settings in SETTINGS.items():
        query = new_query(**settings)
        planned = cost(query, args.clients, mean)
        for name, real in collect(query, tally).items():
            title, ratio = f"{label}: {name}, planned / real", getattr(planned, name) / real
            bound = {"at_most": 1.5} if ratio > 1 else {"at_least": 0.67}
            verdicts.append(verdict(title, ratio, **bound))
    write_json(args.json, {"clients": args.clients, "verdicts": verdicts})


if __name__ == "__main__":
    main()
