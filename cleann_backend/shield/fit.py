"""From a victim and clean, unlabelled images to a blueprint."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cleann_backend.analysis.baseline import MOST_ROWS, Baseline, layer_groups
from cleann_backend.analysis.calibration import images_needed
from cleann_backend.analysis.copies import copy_distance, distinct
from cleann_backend.analysis.detectors import (
    ClassDistance,
    FeatureResidual,
    LayerProbe,
    PatchResidual,
    Recipe,
    SpectrumPeak,
)
from cleann_backend.analysis.detectors.witness import least_thresholds
from cleann_backend.analysis.pixels import PixelStatistics
from cleann_backend.analysis.policy import current_policy
from cleann_backend.arrays import Array
from cleann_backend.engines import make_engine
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.advice import warnings
from cleann_backend.shield.crossfit import Folds, Kinds, fit_panel
from cleann_backend.shield.hearing import Embedded, Hearing
from cleann_backend.shield.learning.lessons import carried_over, check_same_victim
from cleann_backend.shield.opening import open_victim
from cleann_backend.shield.progress import Progress
from cleann_backend.shield.promise import Promise
from cleann_backend.shield.screening import marked_alike, screen
from cleann_backend.shield.survey import Surveyor, WildFeaturesError
from cleann_backend.shield.thresholds import set_limits, summarise
from cleann_backend.shield.tolerance import grain_thresholds, tones_of, with_grain
from cleann_backend.shield.witnessing import Encoders, Viewing
from cleann_backend.stages import Blueprint
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.forms import at_fitted_size
from cleann_backend.victim import Victim
from cleann_backend.victim.channels import with_channel_means
from cleann_backend.witness import Eye

LEAST_IMAGES = 32
MOST_SURVEYED = 8000
"""Further images teach only the witness, in sums, so that memory stays bounded."""
MOST_COPIES = 0.1
IMAGE_FOLDS = 4
FEW_IMAGES, FOLDS_FOR_FEW, FOLDS_FOR_MANY = 1000, 10, 4


def fit_blueprint(
    source: Any,
    images: Images,
    config: FitConfig,
    trust: bool,
    progress: Progress,
    earlier: Blueprint | None = None,
) -> Blueprint:
    """The triggers of an `earlier` shield are kept, and images that carry one are left out."""
    if len(images) < LEAST_IMAGES:
        raise InputError(
            f"Fitting needs at least {LEAST_IMAGES} images, and a few hundred are better; "
            f"there are {len(images)}."
        )
    opening = partial(open_victim, source, images, config, trust)
    try:
        return _Fit(opening, images, config, progress, earlier).blueprint()
    except WildFeaturesError as error:
        if config.victim.split_at:
            raise
        # Otherwise a supplier could stop the fit with a branch that the output never shows.
        opening = partial(opening, only_output=error.output)
    return _Fit(opening, images, config, progress, earlier).blueprint()


class _Fit:
    """Gathers held-out scores, a family of detectors at a time, and then fits each on all."""

    def __init__(
        self,
        opening: Callable[[], tuple[Victim, FitConfig]],
        images: Images,
        config: FitConfig,
        progress: Progress,
        earlier: Blueprint | None,
    ) -> None:
        self._config, self._step, self._earlier = config, progress.step, earlier
        rng, engine = np.random.default_rng(config.seed), make_engine("cpu")
        self._recipe = Recipe(
            config.dct_analyzer, config.feature_analyzer, config.paper, engine, rng
        )
        self._encoders = Encoders(config)
        self._step("Splitting the victim")
        self._victim, config = opening()
        self._config = config
        self._channels: tuple[int, ...] = ()
        if not config.paper:
            sample = at_fitted_size(images[:2], config.preprocess, self._victim.spec)
            self._victim, self._channels = with_channel_means(self._victim, sample)
        if earlier:
            check_same_victim(earlier.victim.spec, self._victim.spec)
        self._encoders.fetch(self._victim.spec, progress)

        self._step("Looking for copies")
        means = sum(self._channels)
        self._surveyor = Surveyor(self._victim, images, config.preprocess, progress, means)
        self._choose_images(len(images))

        self._step("Running the victim")
        self._survey = self._surveyor.survey(self._surveyed, not config.paper, rng)
        self._plain = self._survey.samples["image"]
        self._tones = tones_of(self._plain.values, config.preprocess, self._victim.spec)

        self._step("Screening the fit images")
        self._suspects, self._odd = screen(self._survey, self._recipe)
        self._suspects |= self._carrying_known_triggers()
        self._folds = FOLDS_FOR_FEW if len(self._surveyed) <= FEW_IMAGES else FOLDS_FOR_MANY
        self._kinds: Kinds = []
        self._scores: dict[str, Array] = {}
        self._least_thresholds: dict[str, float] = {}

    def blueprint(self) -> Blueprint:
        config = self._config
        self._score_images()
        self._score_features()
        hearing = self._hear_witness() if config.witnessed else None

        self._step("Learning dictionaries and statistics")
        survey, suspects = self._survey, self._suspects
        detectors = fit_panel(self._kinds, survey, self._trusted, self._recipe).detectors
        detectors += (hearing.witness(),) if hearing else ()
        scores = {name: values[~suspects] for name, values in self._scores.items()}
        share = 1 - 1 / FOLDS_FOR_FEW if self._folds == FOLDS_FOR_FEW and not config.paper else 1
        limits = set_limits(scores, detectors, config, suspects, self._least_thresholds, share)
        summary = summarise(scores, limits, detectors, config, survey.logits, suspects)
        logits, odd = survey.logits[~suspects], self._odd[~suspects]
        more: dict[str, Any] = {
            "suspects": tuple(self._surveyed[suspects].tolist()),
            "copies": self._copies,
        }
        if hearing:
            self._step("Measuring what the witness would catch")
            used = {name: limits[name] for name in config.shares}
            more["witness"], more["witness_catch"] = Promise(hearing).summary(used, config.fpr)
            more["images"] = summary.images + len(self._further)
        summary = summary.model_copy(update=more)
        advice = self._encoders.warnings + warnings(summary, logits, odd, self._victim.spec, config)
        blueprint = Blueprint(
            self._victim,
            config,
            detectors,
            limits,
            PixelStatistics.fit(self._plain.values[self._trusted[self._plain.sources]]),
            summary.model_copy(update={"warnings": advice}),
            layers_width=0 if config.paper else survey.samples["layer_rows"].values.shape[1],
            eye=hearing.eye if hearing else None,
            hard_look=hearing.hard_look() if hearing else None,
            policy=current_policy(),
            baseline=None if config.paper else self._baseline(hearing),
        )
        return carried_over(self._earlier, blueprint) if self._earlier else blueprint

    def _choose_images(self, count: int) -> None:
        """A held-out image says nothing of new ones if its copy was learned from."""
        room = max(MOST_SURVEYED, images_needed(self._config.fpr))
        order = self._recipe.rng.permutation(count) if count > room else np.arange(count)
        first, self._further = np.sort(order[:room]), np.sort(order[room:])
        small = self._surveyor.thumbnails(first)
        self._copy_distance = copy_distance(small)
        self._surveyed = first[distinct(small, self._copy_distance)]
        self._copies = len(first) - len(self._surveyed)
        if len(self._surveyed) < LEAST_IMAGES:
            raise InputError(
                f"Fitting needs at least {LEAST_IMAGES} distinct images, but these {count:,} are "
                f"blank, or copies of only {len(self._surveyed)}. Sample the traffic over a "
                "longer time, or from more cameras."
            )
        if self._copies > MOST_COPIES * len(first):
            self._further = self._further[:0]  # Too many would be copies of held-out images.

    def _carrying_known_triggers(self) -> Array:
        labels, sample = self._survey.logits.argmax(axis=1), self._survey.samples.get("layer_rows")
        carrying = np.zeros(len(labels), bool)
        for lesson in self._earlier.known_triggers if self._earlier else ():
            if sample and len(lesson.weights) == sample.values.shape[1]:
                carrying |= (labels == lesson.target) & (lesson.scores(sample.values) > 1)
        return carrying

    def _baseline(self, hearing: Hearing | None) -> Baseline:
        survey = self._survey
        kept = self._recipe.rng.permutation(np.flatnonzero(self._trusted))[:MOST_ROWS]
        logits, probed = survey.logits[kept], survey.samples["layers"].values.shape[1]
        return Baseline(
            survey.samples["layer_rows"].values[kept],
            layer_groups(probed, self._channels),
            logits.argmax(axis=1),
            -np.partition(logits, -2)[:, -2],
            hearing.objections[kept] if hearing else np.empty(0, np.float32),
            float(np.quantile(hearing.remoteness[kept], 0.99)) if hearing else np.inf,
            self._copy_distance,
        )

    @property
    def _trusted(self) -> Array:
        return ~self._suspects & ~self._odd

    def _score_images(self) -> None:
        self._step("Scoring held-out images")
        paper, recipe = self._config.paper, self._recipe
        kinds: Kinds = [PatchResidual] if paper else [PatchResidual, SpectrumPeak]
        if not paper:
            self._survey = with_grain(self._survey, self._tones, recipe.rng)
        for _ in range(2):
            folds = Folds(kinds, self._survey, ~self._suspects, recipe, IMAGE_FOLDS)
            scores = folds.picture_scores(self._survey.pictures())
            marked = marked_alike(scores, self._survey) & ~self._suspects
            self._suspects |= marked
            if not marked.any():
                break
        if not paper:
            clean = np.flatnonzero(~self._suspects[self._plain.sources])
            self._least_thresholds |= grain_thresholds(
                folds, self._plain, clean, self._tones, recipe.rng
            )
        self._kinds, self._scores = [*self._kinds, *kinds], self._scores | scores

    def _score_features(self) -> None:
        self._step("Scoring held-out features")
        kinds: Kinds = [FeatureResidual]
        if not self._config.paper:
            kinds = [FeatureResidual, ClassDistance, LayerProbe]
        folds = Folds(kinds, self._survey, self._trusted, self._recipe, self._folds)
        self._kinds, self._scores = [*self._kinds, *kinds], self._scores | folds.own_scores()

    def _hear_witness(self) -> Hearing:
        self._step("Choosing a witness")
        plain = self._survey.with_sample("image", self._plain)
        eyes = self._encoders.choose(plain, self._tones, self._config.preprocess, self._recipe)
        # Copies would double the cost of the slow encoder, which gains nothing from them.
        embedded = [self._embed(eye, copied=eye is eyes[0]) for eye in eyes]

        self._step("Scoring held-out views")
        hearing = Hearing(self._survey, embedded, self._trusted, self._recipe, self._folds)
        self._scores |= hearing.scores
        self._least_thresholds |= least_thresholds(len(self._survey.logits))
        return hearing

    def _embed(self, eye: Eye, copied: bool) -> Embedded:
        self._step(f"Showing the witness the fit images ({eye.name})")
        viewing = Viewing(eye, self._victim.spec, self._recipe)
        views = viewing.sample(self._survey, self._tones, copied)
        if len(self._further):
            self._step("Showing the witness further images")
            # These are not screened, so none is taken of a class in which a trigger was found.
            shunned = self._survey.logits[self._suspects].argmax(axis=1)
            views = replace(views, more=viewing.moments(self._surveyor, self._further, shunned))
        return Embedded(eye, views)
