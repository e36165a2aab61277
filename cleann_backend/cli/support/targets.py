"""The TARGET of `scan` and `evaluate`: a shield in this process, or one that Triton serves."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.report.panels import Painter
from cleann_backend.shield import Explanation, Prediction, Shield


@dataclass(frozen=True)
class Target:
    classes: int
    painter: Painter
    prepare: Callable[[Images], Array]
    predict: Callable[[Array], Prediction]
    explain: Callable[[Array], Explanation | Prediction]
    """A server has no more to say than its prediction."""


@contextmanager
def open_target(name: str) -> Iterator[Target]:
    if "://" in name:
        from cleann_backend.triton.client import RemoteShield

        with RemoteShield(name) as remote:
            victim = remote.facts.victim
            painter = Painter(victim, remote.facts.preprocess)
            yield Target(victim.classes, painter, remote.prepare, remote.predict, remote.predict)
        return
    if re.match(r"[^/]+:\d+(/|$)", name) and not Path(name).exists():
        raise InputError(f"{name} is no folder: write a server as grpc://HOST:PORT/NAME")
    shield = Shield.load(name)
    classes = shield.blueprint.victim.spec.classes
    yield Target(classes, Painter.of(shield), shield.prepare, shield.predict, shield.explain)
