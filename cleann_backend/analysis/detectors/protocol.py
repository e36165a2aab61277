"""What every detector is given, and what it offers."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.presets import DEFAULT, PAPER, Preset
from cleann_backend.analysis.settings import DctSettings, FeatureSettings
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator


@dataclass(frozen=True)
class Sample:
    """Clean rows to learn from, labelled only by the victim."""

    values: Array
    logits: Array
    sources: Array
    """The fit image that each row comes from: its jittered copies are held out with it."""
    more: Moments | None = None
    """Of further images, which are never held out."""

    @property
    def images(self) -> int:
        return len(np.unique(self.sources))

    def moments(self) -> Moments:
        own = Moments.of(self.values, self.logits, self.sources)
        return own + self.more if self.more else own

    def __getitem__(self, rows: Array | slice) -> "Sample":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return Sample(self.values[rows], self.logits[rows], self.sources[rows], self.more)


@dataclass(frozen=True)
class Recipe:
    dct: DctSettings
    features: FeatureSettings
    paper: bool
    engine: Engine
    rng: np.random.Generator
    witness_shrinkage: float = 1.0

    @property
    def traits(self) -> Preset:
        return PAPER if self.paper else DEFAULT


class Detector(Protocol):
    """A dataclass of arrays and numbers, whose work is split between two stages.

    An analyzer observes, without knowing the victim's answer. The aggregator then judges that
    evidence against the answer.
    """

    name: ClassVar[str]
    reads: ClassVar[str]
    """`image`, the witness's `embedding` of it, `features` or `layers`."""
    scores: ClassVar[dict[str, float]]
    """Each score's share of the false alarms. One whose triggers stand far out needs little."""

    @property
    def width(self) -> int:
        """Columns of evidence."""

    def observer(self, engine: Engine) -> Operator:
        """From what the detector reads to its evidence, [n, width]."""

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        """Each of `scores` for each input, high if suspicious. `logits` peak at 0."""


class Learner(Detector, Protocol):
    """A detector that is learned from clean images."""

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self: ...
