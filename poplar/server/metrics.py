"""What /metrics shows. No figure says anything about a string."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector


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

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(name, text, namespace="poplar", registry=self.registry)
