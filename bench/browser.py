"""The JavaScript client's size, and its time for a 256-bit report in headless Chromium.

Run `make test-js` first, which builds the client and installs what drives the browser.
"""

import argparse
import gzip
import statistics
import tempfile
from pathlib import Path

from bench.common import verdict, write_json
from poplar.queries.kinds import new_query
from poplar.queries.threshold import Threshold
from tests.js.harness import BUNDLE, chromium, site
from tests.server.harness import Deployment

# An isolated page gets the browser's finest clock.
ISOLATED = {
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Embedder-Policy": "require-corp",
}
TIMES = """async ([task, count]) => {
  const client = new (await import("/poplar.min.js")).Client(task);
  const times = [];
  for (let i = 0; i <= count; i++) {
    const start = performance.now();
    await client.report("example.org");
    times.push(performance.now() - start);
  }
  return times;
}"""


def milliseconds(folder: Path, count: int) -> list[float]:
    """For each report, sharded and sealed. The first also compiles the core and fetches keys."""
    query = new_query(threshold=Threshold.parse(2), max_bytes=31)
    with (
        Deployment(folder, query) as deployment,
        site({"/": "<!doctype html>"}, ISOLATED) as origin,
        chromium(folder / "profile", deployment.start()) as browser,
    ):
        page = browser.new_page()
        page.goto(origin)
        return page.evaluate(TIMES, [(deployment.files / "task.toml").read_text(), count])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reports", type=int, default=500)
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        first, *later = milliseconds(Path(folder), args.reports)
    slow = statistics.quantiles(later, n=20)[-1]
    print(f"The first report took {first:.1f} ms, and 95% of the others at most {slow:.2f} ms")
    size = len(gzip.compress(BUNDLE.read_bytes()))
    verdicts = [
        verdict("the whole client, KB gzipped", size / 1000, at_most=50),
        verdict("a 256-bit report, median ms", statistics.median(later), at_most=5),
    ]
    write_json(args.json, {"first_ms": first, "p95_ms": slow, "verdicts": verdicts})


if __name__ == "__main__":
    main()
