"""What /metrics shows. No figure says anything about a string."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter, ProcessCollector, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

_GAUGES = {
    "disk_free_bytes": "Free space on the data folder's disk",
    "reload_failed": "1 if the last SIGHUP left the old settings in place",
    "certificate_expiry_timestamp_seconds": "When this server's TLS certificate expires",
    "task_up": "0 if the task's store could not be opened",
    "retired": "1 if the task takes no more reports",
    "acknowledged_reports": "Reports that this server has ever stored",
    "accounted_reports": "What has become of the acknowledged reports",
    "pending_reports": "Stored reports that are in no batch yet",
    "unforwarded_reports": "Reports not yet at the helper",
    "collection_progress": "How much of the running batch is done",
    "waiting": "1 while forwarding or a collection is not getting on",
    "held_up": "1 if that will take an operator, and not just time",
    "last_result_age_seconds": "The time since the newest batch with a result was closed",
    "window_seconds": "The length of the task's windows",
    "grace_seconds": "How long after its end a window takes reports",
}


class Reading(NamedTuple):
    """The value of one of the gauges."""

    name: str
    value: float
    labels: Mapping[str, str] = {}


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]  # or each counter is two series
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.requests = self._counter("requests", "Requests answered", "task", "route", "status")
        text = "Reports received, repeats included"
        self.reports = self._counter("reports", text, "task", "outcome")
        self.batches = self._counter("batches", "Batches ended", "task", "state")
        self.refused_connections = self._counter(
            "refused_connections", "Connections closed for being over the limit"
        )

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(name, text, labels, namespace="poplar", registry=self.registry)

    def watch(self, read: Callable[[], Iterable[Reading]]) -> None:
        """Have each scrape read the gauges."""
        self.registry.register(_Gauges(read))


class _Gauges(Collector):
    def __init__(self, read: Callable[[], Iterable[Reading]]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {name: GaugeMetricFamily(f"poplar_{name}", _GAUGES[name]) for name in _GAUGES}
        for name, value, labels in self._read():
            families[name].add_sample(f"poplar_{name}", dict(labels), float(value))
        return (family for family in families.values() if family.samples)
