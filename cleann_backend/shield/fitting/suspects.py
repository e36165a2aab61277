"""Finds triggered images among the fit images, which would teach the shield their trigger."""

import numpy as np

from cleann_backend.analysis.algebra.sparse import unit_rows
from cleann_backend.analysis.detectors import ClassDistance, LayerProbe, Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.fitting.activations import Activations
from cleann_backend.shield.fitting.crossfit import Folds

FOLDS, ROUNDS = 3, 3
SET_ASIDE = 0.06
MOST_NEIGHBOURS = 2000
FAR = 3.0
"""In spreads above the median, where a spread reaches to the ninth decile."""
LEAD = 1.5
"""How many times further out than every other class's images a group must lie."""
NATURAL_LEAD = 3.0
"""Clean images can set off a weak backdoor by chance, and then lead by up to this in distance."""
RARE_CLASSES_TO_COMPARE = 5
USUAL_OTHERS = 0.85


def screen(activations: Activations, recipe: Recipe) -> tuple[Array, Array]:
    """Which images look triggered, and which are too odd to learn from though they may be clean."""
    labels, scores = activations.logits.argmax(axis=1), _unmasked_scores(activations, recipe)
    suspects = _set_apart(scores["distance"], labels, NATURAL_LEAD)
    if "excess" in scores:
        suspects |= _set_apart(scores["excess"], labels, LEAD)
    return suspects, _set_apart(scores["distance"], labels, LEAD)


def marked_alike(image_scores: Arrays, activations: Activations) -> Array:
    """Those that only the image gives away. Clean images are often odd alone, so it takes two."""
    labels = activations.logits.argmax(axis=1)
    groups = [_set_apart(values, labels, LEAD, alone=False) for values in image_scores.values()]
    return np.any(groups, axis=0)


def _unmasked_scores(activations: Activations, recipe: Recipe) -> Arrays:
    """Triggered images vouch for one another, so each round learns without the last one's worst."""
    plain, has_layers = activations.without_copies(), "layers" in activations.samples
    oddness = _strangeness(plain.samples["layers" if has_layers else "features"], recipe.rng)
    trusted = ~_worst(oddness, 2 * SET_ASIDE)
    for _ in range(ROUNDS):
        scores = Folds([ClassDistance], plain, trusted, recipe, FOLDS).own_scores()
        trusted = ~_worst(scores["distance"], SET_ASIDE) & ~_worst(oddness, SET_ASIDE)
    kinds = [ClassDistance, LayerProbe] if has_layers else [ClassDistance]
    return Folds(kinds, activations, trusted, recipe, FOLDS).own_scores()


def _strangeness(sample: Sample, rng: np.random.Generator) -> Array:
    """How much more each image resembles another class's images than its own class's."""
    rows, labels = (
        unit_rows(sample.values - sample.values.mean(axis=0)),
        sample.logits.argmax(axis=1),
    )
    neighbours = rng.permutation(len(rows))[:MOST_NEIGHBOURS]
    similarity = rows @ rows[neighbours].T
    similarity[neighbours, np.arange(len(neighbours))] = -1
    same = labels[:, None] == labels[neighbours]
    return similarity.max(axis=1, where=~same, initial=0) - similarity.max(
        axis=1, where=same, initial=0
    )


def _worst(values: Array, share: float) -> Array:
    return values > np.quantile(values, 1 - share)


def _set_apart(values: Array, labels: Array, lead: float, alone: bool = True) -> Array:
    """Images of one class that lie well beyond every image of the other classes.

    Far is not enough, since clean images have outliers too; but a trigger has one target.
    """
    median, high = np.quantile(values, [0.5, 0.9])
    spreads = (values - median) / max(high - median, 0.1 * abs(median), 1e-6)
    in_class = labels == labels[spreads.argmax()]
    # The more of the images a class has, the further its own natural outliers reach.
    reach = max(USUAL_OTHERS / max(np.mean(~in_class), 1e-6), 1)
    bar = reach * max(spreads[~in_class].max(initial=0), FAR / LEAD)
    apart = np.count_nonzero(spreads > lead * bar) > 1 or (
        alone and spreads.max() > (lead + LEAD) * bar
    )
    group = spreads > max(bar, FAR)
    return group & bool(apart and not _is_rare_class(group, labels))


def _is_rare_class(group: Array, labels: Array) -> bool:
    """A rare class lies apart as a whole. That says nothing, unless other rare ones do not."""
    counts = np.bincount(labels)
    members = counts[labels[group.argmax()]]
    others = np.count_nonzero((counts > 0) & (counts <= members)) - 1
    return bool(2 * group.sum() > members and others < RARE_CLASSES_TO_COMPARE)
