"""What /metrics shows. No figure says anything about a string."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from poplar.store.batches import Account


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.requests = self._counter("requests", "Requests answered", "route", "status")
        self.reports = self._counter("reports", "Reports received, repeats included", "outcome")
        self.batches = self._counter("batches", "Batches ended", "state")
        self.refused_connections = self._counter(
            "refused_connections", "Connections closed for being over the limit"
        )

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(name, text, labels, namespace="poplar", registry=self.registry)

    def gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(name, text, labels, namespace="poplar", registry=self.registry)


class AccountCollector(Collector):
    """Reads the account once for each scrape, so that its figures add up."""

    def __init__(self, read: Callable[[], Account]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        fates = asdict(self._read())
        text = "Reports that this server has ever stored"
        yield GaugeMetricFamily("poplar_acknowledged_reports", text, fates.pop("acknowledged"))
        text = "What has become of the acknowledged reports"
        family = GaugeMetricFamily("poplar_accounted_reports", text, labels=["fate"])
        for fate, count in fates.items():
            family.add_metric([fate], count)
        yield family
