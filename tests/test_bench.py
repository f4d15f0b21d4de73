"""The benchmarks are run by hand, so these show that the product has not moved from under them."""

import importlib
import pkgutil

import pytest

import bench
from bench.service_harness import TwoServers, paper_query, require_exact
from poplar.local.workload import zipf_workload

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(bench.__path__)])
def test_a_benchmark_finds_all_that_it_imports(name):
    assert importlib.import_module(f"bench.{name}").__doc__


def test_preloaded_servers_count_exactly_under_the_protocol_that_is_asked_for():
    held, bits, traffic = zipf_workload(2000, 4), 4, {}
    for protocol in (1, 2):
        with TwoServers(paper_query(bits), round_trip=0, protocol=protocol) as servers:
            servers.preload(held.elements())
            result, _, traffic[protocol] = servers.collect()
        require_exact(result, held)
    assert traffic[1] > 2 * traffic[2]
