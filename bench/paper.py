"""Redoes the evaluation of "Lightweight Techniques for Private Heavy Hitters", in four parts.

client   Time and report size against string length, before encryption, for three schemes: the
         incremental DPF, one plain DPF per level, and one count-min sketch per level with a DPF
         for each row (error 1/128, failure 2^-60). All run on our core. The times are for whole
         verifiable reports. The two baselines' sizes are for bare keys with 64-bit outputs and
         no sketch material, which favours them.
traffic  Bytes per client at the leader, sent and received, with real uploads to two servers.
table    The paper's table: a collection through two servers, 62 ms of round trip apart. The
         reports are written straight into both stores; like the paper's, the clock starts after.
budget   The clients that a privacy budget needs, from the noise that Poplar would add.
"""

import math
import time
from fractions import Fraction

from bench import common, figures, paper_plots
from bench.service_harness import ROUND_TRIP, TwoServers, paper_query, require_exact
from poplar.crypto.dpf import Dpf
from poplar.crypto.field import FIELD64
from poplar.crypto.scheme import Kind, Scheme, random_rows
from poplar.local.workload import zipf_workload
from poplar.privacy.calibration import Privacy
from poplar.queries.threshold import Threshold

# Section 8, on two servers of 32 virtual cores each. These were not measured here.
PAPER_SECONDS = {100_000: 828.1, 200_000: 1633.5, 400_000: 3226.0}

# Cormode and Muthukrishnan's sketch has ln(1 / failure) rows of e / error counters.
SKETCH_ROWS = math.ceil(60 * math.log(2))
SKETCH_BITS = math.ceil(math.log2(math.e * 128))

EPSILONS = (0.1, 0.2, 0.5, 1, 1.22, 2, 5, 10)
ERRORS = (5, 12, 25)  # per cent of the threshold; the paper's example has 12


def shard_seconds(scheme: Scheme, count: int) -> float:
    """For one report, when `count` are made in one call so that Python's share is small."""
    indices = random_rows(count, scheme.index_size).copy()
    indices[:, -1] &= 0xFF << -scheme.bits % 8 & 0xFF
    times = []
    for _ in range(5):
        start = time.process_time()
        scheme.shard(b"bench", indices, random_rows(count, 16))
        times.append(time.process_time() - start)
    return min(times) / count


def keys_size(bits: int) -> int:
    return Dpf(bits, 1, FIELD64).public_share_size + 2 * 16


def client(options) -> list[dict]:
    plain = [shard_seconds(Scheme(Kind.HISTOGRAM, n + 1), 64) for n in range(max(options.bits))]
    row = shard_seconds(Scheme(Kind.HISTOGRAM, SKETCH_BITS), 1024)
    rows = []
    for bits in options.bits:
        ours = Scheme(Kind.POPLAR1, bits)
        rows.append(
            {
                "bits": bits,
                "incremental_us": 1e6 * shard_seconds(ours, 128),
                "per_level_us": 1e6 * sum(plain[:bits]),
                "count_min_us": 1e6 * bits * SKETCH_ROWS * row,
                "incremental_bytes": ours.public_share_size + 2 * ours.input_share_size,
                "per_level_bytes": sum(keys_size(n + 1) for n in range(bits)),
                "count_min_bytes": bits * SKETCH_ROWS * keys_size(SKETCH_BITS),
            }
        )
    return rows


def traffic(options) -> list[dict]:
    """The link between the servers is counted on the wire, TLS and HTTP included."""
    rows, clients = [], options.traffic_clients
    for bits in options.bits:
        held = zipf_workload(clients, bits)
        with TwoServers(paper_query(bits), round_trip=0) as servers:
            servers.start()
            upload = len(servers.sender.report(next(iter(held))))
            servers.submit(held.elements())
            servers.settle(3600)
            forwarded = servers.proxy.bytes / clients
            result, _, collecting = servers.collect()
        require_exact(result, held)
        collecting /= clients
        keys = sum(keys_size(n + 1) for n in range(bits))
        rows.append(
            {
                "bits": bits,
                "clients": clients,
                "upload_bytes": upload,
                "forward_bytes": forwarded,
                "collect_bytes": collecting,
                "total_bytes": upload + forwarded + collecting,
                # Not run: both keys come in, the helper's goes out, and the sketches are the same.
                "per_level_total_bytes_computed": 2 * keys - 16 * bits + collecting,
            }
        )
    return rows


def table(options) -> list[dict]:
    rows = []
    for clients in options.clients:
        held = zipf_workload(clients)
        with TwoServers(paper_query(), round_trip=ROUND_TRIP, threads=options.threads) as servers:
            servers.preload(held.elements())
            result, seconds, sent = servers.collect()
        require_exact(result, held)
        rows.append(
            {
                "clients": clients,
                "threads": options.threads,
                "seconds": seconds,
                "clients_per_second": clients / seconds,
                "bytes_per_client": sent / clients,
                "evaluations": result.evaluations,
                "paper_seconds": PAPER_SECONDS.get(clients),
            }
        )
    return rows


def budget(options) -> list[dict]:
    """As in appendix E.3: 256 bits, a threshold of 1% and delta = 2^-40."""
    rows, threshold = [], Threshold.parse("1%").resolve
    for error in ERRORS:
        for epsilon in EPSILONS:
            row = {"error_percent": error, "epsilon": epsilon}
            for noise in ("gaussian", "laplace"):
                fewest = Privacy(epsilon, 2**-40, noise).fewest_reports
                row[f"{noise}_clients"] = fewest(256, threshold, Fraction(error, 100))
            rows.append(row)
    return rows


PARTS = {part.__name__: part for part in (client, traffic, table, budget)}


def show(name: str, rows: list[dict]) -> None:
    def cell(value) -> str:
        if value is None:
            return "-"
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{name}")
    for line in lines:
        print(*map(str.rjust, line, widths), sep="  ", flush=True)


def main() -> None:
    parser = figures.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--bits", nargs="+", type=int, default=[32, 64, 128, 256, 512])
    parser.add_argument("--traffic-clients", type=int, default=10_000, metavar="N")
    parser.add_argument("--clients", nargs="+", type=int, default=list(PAPER_SECONDS))
    parser.add_argument("--threads", type=int, default=1, help="for each server, in the table")
    options = parser.parse_args()
    data = {"machine": figures.machine()}
    print(data["machine"])
    for name in options.parts:
        data[name] = rows = PARTS[name](options)
        show(name, rows)
        common.write_json(options.json, data)
        if options.plots:
            path = options.plots / f"paper-{name}.{options.format}"
            getattr(paper_plots, name)(rows, path, data["machine"])


if __name__ == "__main__":
    main()
