"""What `cleann defend` tells Prometheus."""

from collections.abc import Collection

from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

from cleann_backend.errors import InputError
from cleann_backend.shield.learning import Change, Return
from cleann_backend.triton.contract.labels import class_labels
from cleann_backend.victim.spec import VictimSpec


class Metrics:
    def __init__(self, shield: str) -> None:
        self._shield, self.registry = shield, CollectorRegistry()
        self._acts = Counter(
            "cleann_defend_acts",
            "Triggers learned, improved or withdrawn",
            ["shield", "suspect", "class_name", "act"],
            registry=self.registry,
        )
        self.failures = Counter(
            "cleann_defend_failures", "Rounds that failed", ["shield"], registry=self.registry
        ).labels(shield)
        self.last_success = self._gauge("last_success_timestamp_seconds", "When a round last ended")
        self.unreachable = self._gauge("unreachable_servers", "Servers that did not answer")
        self.evidence = self._gauge("evidence_images", "Flagged inputs that were last learned from")
        self.waiting = self._gauge("waiting_changes", "Changes that are learned and not yet served")
        self.proposed = self._gauge("proposed_changes", "Changes that wait for a person's approval")
        self._returns = Gauge(
            "cleann_defend_kept_out_inputs",
            "Recent inputs that carry a trigger which a person took out",
            ["shield", "suspect", "class_name", "trigger"],
            registry=self.registry,
        )

    def count(self, change: Change, victim: VictimSpec) -> None:
        labels = class_labels(victim, change.target)
        self._acts.labels(shield=self._shield, act=change.act, **labels).inc()

    def show(self, returns: Collection[Return], victim: VictimSpec) -> None:
        self._returns.clear()
        for each in returns:
            labels = class_labels(victim, each.target)
            self._returns.labels(shield=self._shield, trigger=each.id, **labels).set(each.inputs)

    def serve(self, address: str) -> None:
        """`address` is HOST:PORT, or a port on loopback."""
        host, _, port = address.rpartition(":")
        try:
            start_http_server(int(port), host.strip("[]") or "127.0.0.1", self.registry)
        except (ValueError, OverflowError, OSError) as error:
            raise InputError(f"Cannot serve metrics at {address}: {error}") from error

    def _gauge(self, name: str, description: str) -> Gauge:
        family = Gauge(f"cleann_defend_{name}", description, ["shield"], registry=self.registry)
        return family.labels(self._shield)
