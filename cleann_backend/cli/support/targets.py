"""The TARGET of `scan` and `evaluate`: a shield in this process, or one that Triton serves."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cleann_backend.arrays import Array
from cleann_backend.cli.support.fitting import shield_folder
from cleann_backend.engines.providers import Providers
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.report.panels import Painter
from cleann_backend.shield import Explanation, Prediction, Shield
from cleann_backend.shield.folder import shield_sha256
from cleann_backend.victim.spec import VictimSpec


@dataclass(frozen=True)
class Target:
    classes: int
    painter: Painter
    prepare: Callable[[Images], Array]
    predict: Callable[[Array], Prediction]
    explain: Callable[[Array], Explanation | Prediction]
    """A server has no more to say than its prediction."""
    identity: dict[str, str | None]
    """What a report says that it was made with."""
    watching: bool = False


@contextmanager
def open_target(name: str, providers: Providers | None = None) -> Iterator[Target]:
    if "://" in name:
        if providers:
            raise InputError("--providers is for a shield's folder: a server has its own")
        from cleann_backend.triton.client import RemoteShield

        with RemoteShield(name) as remote:
            victim = remote.facts.victim
            painter = Painter(victim, remote.facts.preprocess)
            identity = _identity(victim) | {"Shield's generation": remote.facts.generation}
            calls = remote.prepare, remote.predict, remote.predict
            yield Target(victim.classes, painter, *calls, identity, remote.facts.mode == "watch")
        return
    if re.match(r"[^/]+:\d+(/|$)", name) and not Path(name).exists():
        raise InputError(f"{name} is no folder: write a server as grpc://HOST:PORT/NAME")
    shield = Shield.load(folder := shield_folder(Path(name)), providers=providers)
    victim, painter = shield.blueprint.victim.spec, Painter.of(shield)
    identity = _identity(victim) | {"Shield's SHA-256": shield_sha256(folder)}
    yield Target(victim.classes, painter, shield.prepare, shield.predict, shield.explain, identity)


def _identity(victim: VictimSpec) -> dict[str, str | None]:
    return {"Model's SHA-256": victim.source_sha256, "Graph and weights": victim.fingerprint}
