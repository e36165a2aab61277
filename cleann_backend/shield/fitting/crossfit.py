"""Scores each fit image with detectors that never saw it, as every later input will be scored."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cleann_backend.analysis.detectors import Detector, Learner, Recipe
from cleann_backend.analysis.panel import Panel
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.fitting.activations import Activations

Kinds = Sequence[type[Learner]]


def fit_panel(kinds: Kinds, activations: Activations, trusted: Array, recipe: Recipe) -> Panel:
    """`trusted` says of each fit image whether to learn from it."""
    read = {kind.reads: activations.samples[kind.reads] for kind in kinds}
    kept = {reads: sample[trusted[sample.sources]] for reads, sample in read.items()}
    return Panel(kind.fit(kept[kind.reads], recipe) for kind in kinds)


class Folds:
    """A panel for each share of the fit images, fitted on all the other shares."""

    def __init__(
        self,
        kinds: Kinds,
        activations: Activations,
        trusted: Array,
        recipe: Recipe,
        count: int,
        fit: Callable[[Array], Panel] | None = None,
    ) -> None:
        """`fit` may know a quicker way from the images to learn from to their panel."""
        fit = fit or (lambda kept: fit_panel(kinds, activations, kept, recipe))
        self._activations, self._fold_of = activations, recipe.rng.permutation(len(trusted)) % count
        folds = activations.progress.over(range(count))
        self._panels = [fit(trusted & (self._fold_of != fold)) for fold in folds]
        self._observers = [panel.observer(recipe.engine) for panel in self._panels]
        self._reads = {kind.reads for kind in kinds}

    def amend(self, change: Callable[[Any], Detector]) -> None:
        """Of what each detector makes of its evidence. What they observe stays as it was."""
        self._panels = [Panel(map(change, panel.detectors)) for panel in self._panels]

    def of_each_image(self, read: Callable[[Any], Array]) -> Array:
        """A row for each fit image, read from the first detector of the panel that scores it."""
        return np.array([read(panel.detectors[0]) for panel in self._panels])[self._fold_of]

    def evidence(self, indices: Array, seen: Arrays) -> Array:
        """`seen` is what the detectors read of these fit images."""
        evidence = np.empty((len(indices), self._panels[0].width), np.float32)
        for fold, rows in self._by_fold(indices):
            evidence[rows] = self._observers[fold]({name: seen[name][rows] for name in seen})
        return evidence

    def judge(self, indices: Array, evidence: Array, logits: Array) -> dict[str, Array]:
        names = self._panels[0].scores
        scores = np.empty((len(names), len(indices)), np.float32)
        for fold, rows in self._by_fold(indices):
            scores[:, rows] = self._panels[fold].judge(evidence[rows], logits[rows])
        return dict(zip(names, scores, strict=True))

    def own_evidence(self) -> Array:
        """Of every fit image, for detectors that read the activations that were kept."""
        count, samples = len(self._fold_of), self._activations.samples
        seen = {reads: samples[reads].values[:count] for reads in self._reads}
        return self.evidence(np.arange(count), seen)

    def own_scores(self) -> dict[str, Array]:
        return self.judge(
            np.arange(len(self._fold_of)), self.own_evidence(), self._activations.logits
        )

    def picture_scores(self, pictures: Iterator[tuple[Array, Array]]) -> dict[str, Array]:
        """For detectors that read the image. `pictures` gives indices and planes."""
        parts = [
            self.judge(rows, self.evidence(rows, {"image": planes}), self._activations.logits[rows])
            for rows, planes in pictures
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _by_fold(self, indices: Array) -> Iterator[tuple[int, Array]]:
        folds = self._fold_of[indices]
        return ((fold, folds == fold) for fold in np.unique(folds).tolist())
