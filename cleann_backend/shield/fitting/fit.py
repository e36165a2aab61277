"""From a victim and clean, unlabelled images to a blueprint."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cleann_backend.analysis.calibration import images_needed
from cleann_backend.analysis.decision.policy import current_policy
from cleann_backend.analysis.detectors import (
    DETECTORS,
    PRETRAINED_SHARES,
    SHARES,
    Recipe,
)
from cleann_backend.analysis.detectors.opinion import WELL_KNOWN
from cleann_backend.analysis.detectors.witness import least_thresholds
from cleann_backend.analysis.imaging.copies import copy_distance, distinct
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.learned.baseline import MOST_ROWS, Baseline, layer_groups
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array
from cleann_backend.engines import make_engine
from cleann_backend.engines.providers import Providers, is_on_a_device
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.fitting.activations import ActivationReader, WildFeaturesError
from cleann_backend.shield.fitting.advice import warnings
from cleann_backend.shield.fitting.cross_validation import (
    CrossValidation,
    Embedded,
    EstimatedRecall,
)
from cleann_backend.shield.fitting.crossfit import Folds, Kinds, fit_panel
from cleann_backend.shield.fitting.encoders import Embedder, Encoders
from cleann_backend.shield.fitting.opening import open_victim
from cleann_backend.shield.fitting.second_model import read_second_model
from cleann_backend.shield.fitting.suspects import marked_alike, screen
from cleann_backend.shield.fitting.thresholds import set_limits, summarise
from cleann_backend.shield.fitting.tolerance import grain_thresholds, with_grain
from cleann_backend.shield.learning.lessons import carried_over, check_same_victim
from cleann_backend.shield.progress import Progress
from cleann_backend.stages import Blueprint, Runtime
from cleann_backend.stages.chunks import on_images
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.forms import at_fitted_size
from cleann_backend.stages.second_model import SecondModel, in_order
from cleann_backend.stages.tones import tones_of
from cleann_backend.victim import Victim
from cleann_backend.victim.cutting.channels import with_channel_means
from cleann_backend.witness.colours import to_colours

LEAST_IMAGES = 32
MOST_READ = 8000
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
    providers: Providers | None = None,
) -> Blueprint:
    """The triggers of an `earlier` shield are kept, and images that carry one are left out."""
    if len(images) < LEAST_IMAGES:
        raise InputError(
            f"Fitting needs at least {LEAST_IMAGES} images, and a few hundred are better; "
            f"there are {len(images)}."
        )
    opening = partial(open_victim, source, images, config, trust)
    try:
        return _Fit(opening, images, config, trust, progress, earlier, providers).blueprint()
    except WildFeaturesError as error:
        if config.victim.split_at:
            raise
        # Otherwise a supplier could stop the fit with a branch that the output never shows.
        opening = partial(opening, only_output=error.output)
    return _Fit(opening, images, config, trust, progress, earlier, providers).blueprint()


class _Fit:
    """Gathers held-out scores, a family of detectors at a time, and then fits each on all."""

    def __init__(
        self,
        opening: Callable[[], tuple[Victim, FitConfig]],
        images: Images,
        config: FitConfig,
        trust: bool,
        progress: Progress,
        earlier: Blueprint | None,
        providers: Providers | None,
    ) -> None:
        self._config, self._step, self._earlier = config, progress.step, earlier
        rng, engine = np.random.default_rng(config.seed), make_engine("cpu")
        self._recipe = Recipe(
            config.dct_analyzer, config.feature_analyzer, config.paper, engine, rng
        )
        self._runtime = Runtime.of(providers=providers)
        self._encoders = Encoders(config, self._runtime)
        self._step("Splitting the victim")
        self._victim, config = opening()
        self._config = config
        self._channels: tuple[int, ...] = ()
        if config.traits.taps_layers:
            sample = at_fitted_size(images[:2], config.preprocess, self._victim.spec)
            self._victim, self._channels = with_channel_means(self._victim, sample)
        if earlier:
            check_same_victim(earlier.victim, self._victim)
        self._encoders.fetch(self._victim.spec, progress)

        self._step("Looking for copies")
        means = sum(self._channels)
        self._reader = ActivationReader(
            self._victim, images, config.preprocess, progress, means, providers
        )
        self._choose_images(len(images))

        self._step("Running the victim")
        self._activations = self._reader.activations(self._chosen, config.traits.augments, rng)
        self._plain = self._activations.samples["image"]
        seen = PixelStatistics.fit(self._plain.values)
        self._tones = tones_of(seen, config.preprocess, self._victim.spec)

        self._second_model = self._read_second_model(trust) if config.second_model else None

        self._step("Screening the fit images")
        self._suspects, self._odd = screen(self._activations, self._recipe)
        self._known_attacks = self._carrying_known_triggers()
        self._suspects |= self._known_attacks
        self._folds = FOLDS_FOR_FEW if len(self._chosen) <= FEW_IMAGES else FOLDS_FOR_MANY
        self._kinds: Kinds = []
        self._scores: dict[str, Array] = {}
        self._least_thresholds: dict[str, float] = {}

    def blueprint(self) -> Blueprint:
        config = self._config
        self._score_images()
        self._score_features()
        validation = self._validate_witness() if config.witnessed else None

        self._step("Learning dictionaries and statistics")
        activations, suspects = self._activations, self._suspects
        detectors = fit_panel(self._kinds, activations, self._trusted, self._recipe).detectors
        detectors += (validation.witness(),) if validation else ()
        scores = {name: values[~suspects] for name, values in self._scores.items()}
        share = (
            1 - 1 / FOLDS_FOR_FEW if self._folds == FOLDS_FOR_FEW and config.traits.augments else 1
        )
        known = self._known_attacks  # If these counted, an attacker could loosen the next fit.
        hard_look = validation.hard_look() if validation else None
        shares = PRETRAINED_SHARES if hard_look else SHARES | config.shares
        limits = set_limits(
            scores, detectors, config, suspects[~known], self._least_thresholds, shares, share
        )
        summary = summarise(scores, limits, detectors, config, activations.logits, suspects, known)
        logits, odd = activations.logits[~suspects], self._odd[~suspects]
        more: dict[str, Any] = {
            "suspects": tuple(self._chosen[suspects].tolist()),
            "copies": self._copies,
            "on_a_device": is_on_a_device(self._runtime.providers),
        }
        if validation:
            self._step("Measuring what the witness would catch")
            used = {name: limits[name] for name in config.shares}
            more["witness"], more["witness_catch"] = EstimatedRecall(validation).summary(
                used, config.fpr
            )
            familiarity = validation.witness().familiarity
            more["thin_classes"] = tuple(np.flatnonzero(familiarity < WELL_KNOWN).tolist())
            more["images"] = summary.images + len(self._further)
        summary = summary.model_copy(update=more)
        advice = warnings(summary, logits, odd, self._victim.spec, config)
        blueprint = Blueprint(
            self._victim,
            config,
            detectors,
            limits,
            PixelStatistics.fit(self._plain.values[self._trusted[self._plain.sources]]),
            summary.model_copy(update={"warnings": advice}),
            layers_width=activations.samples["layer_rows"].values.shape[1]
            if config.traits.taps_layers
            else 0,
            encoder=validation.encoder if validation else None,
            hard_look=hard_look,
            policy=current_policy(),
            second_model=self._second_model,
            baseline=self._baseline(validation) if config.traits.taps_layers else None,
        )
        return carried_over(self._earlier, blueprint) if self._earlier else blueprint

    def _choose_images(self, count: int) -> None:
        """A held-out image says nothing of new ones if its copy was learned from."""
        room = max(MOST_READ, images_needed(self._config.fpr))
        order = self._recipe.rng.permutation(count) if count > room else np.arange(count)
        first, self._further = np.sort(order[:room]), np.sort(order[room:])
        small = self._reader.thumbnails(first)
        self._copy_distance = copy_distance(small)
        self._chosen = first[distinct(small, self._copy_distance)]
        self._copies = len(first) - len(self._chosen)
        if len(self._chosen) < LEAST_IMAGES:
            raise InputError(
                f"Fitting needs at least {LEAST_IMAGES} distinct images, but these {count:,} are "
                f"blank, or copies of only {len(self._chosen)}. Sample the traffic over a "
                "longer time, or from more cameras."
            )
        if self._copies > MOST_COPIES * len(first):
            self._further = self._further[:0]  # Too many would be copies of held-out images.

    def _read_second_model(self, trust: bool) -> SecondModel:
        self._step("Reading the second model")
        colours = to_colours(self._tones, self._config.preprocess.channel_order == "bgr")
        # A folder of images is often sorted by class.
        mixed = self._plain[np.random.default_rng(0).permutation(len(self._plain.values))]
        return read_second_model(self._config, trust, self._victim.spec, mixed, colours)

    def _carrying_known_triggers(self) -> Array:
        labels, sample = (
            self._activations.logits.argmax(axis=1),
            self._activations.samples.get("layer_rows"),
        )
        carrying = np.zeros(len(labels), bool)
        for lesson in self._earlier.known_triggers if self._earlier else ():
            if sample and len(lesson.weights) == sample.values.shape[1]:
                carrying |= aims_at(lesson.target, labels) & (lesson.scores(sample.values) > 1)
        return carrying

    def _baseline(self, validation: CrossValidation | None) -> Baseline:
        activations, witness = self._activations, validation.witness() if validation else None
        kept = self._recipe.rng.permutation(np.flatnonzero(self._trusted))[:MOST_ROWS]
        logits, probed = activations.logits[kept], activations.samples["layers"].values.shape[1]
        return Baseline(
            activations.samples["layer_rows"].values[kept],
            layer_groups(probed, self._channels),
            logits.argmax(axis=1),
            -np.partition(logits, -2)[:, -2],
            validation.objections[kept] if validation else np.empty(0, np.float32),
            float(np.quantile(validation.remoteness[kept], 0.99)) if validation else np.inf,
            self._copy_distance,
            vouched=bool(
                witness and witness.trust.size and witness.familiarity.min() >= WELL_KNOWN
            ),
        )

    @property
    def _trusted(self) -> Array:
        return ~self._suspects & ~self._odd

    def _reading(self, *sources: str) -> Kinds:
        """The preset's detectors that read one of these."""
        only = self._config.traits.only_scores
        offered = (kind for kind in DETECTORS if not only or kind.scores.keys() & set(only))
        return [kind for kind in offered if kind.reads in sources]

    def _score_images(self) -> None:
        self._step("Scoring held-out images")
        augments, recipe, kinds = self._config.traits.augments, self._recipe, self._reading("image")
        if augments:
            self._activations = with_grain(self._activations, self._tones, recipe.rng)
        for _ in range(2):
            folds = Folds(kinds, self._activations, ~self._suspects, recipe, IMAGE_FOLDS)
            scores = folds.picture_scores(self._activations.pictures())
            marked = marked_alike(scores, self._activations) & ~self._suspects
            self._suspects |= marked
            if not marked.any():
                break
        if augments:
            clean = np.flatnonzero(~self._suspects[self._plain.sources])
            self._least_thresholds |= grain_thresholds(
                folds, self._plain, clean, self._tones, recipe.rng
            )
        self._kinds, self._scores = [*self._kinds, *kinds], self._scores | scores

    def _score_features(self) -> None:
        self._step("Scoring held-out features")
        kinds = self._reading("features", "layers")
        folds = Folds(kinds, self._activations, self._trusted, self._recipe, self._folds)
        self._kinds, self._scores = [*self._kinds, *kinds], self._scores | folds.own_scores()

    def _validate_witness(self) -> CrossValidation:
        self._step("Choosing a witness")
        plain = self._activations.with_sample("image", self._plain)
        preprocess, spec = self._config.preprocess, self._victim.spec
        chosen = self._encoders.choose(plain, self._tones, preprocess, spec, self._recipe)
        # Copies would double the cost of the slow encoder, which gains nothing from them.
        opinions = self._second_opinions()
        embedded = [self._embed(each, opinions, copied=each is chosen[0]) for each in chosen]

        self._step("Cross-validating the witness")
        validation = CrossValidation(
            self._activations, embedded, self._trusted, self._recipe, self._folds
        )
        self._scores |= validation.scores
        self._least_thresholds |= least_thresholds(len(self._activations.logits))
        return validation

    def _second_opinions(self) -> Array:
        if not (second := self._second_model):
            return np.empty((len(self._chosen), 0), np.float32)
        self._step(f"Showing the second model the fit images ({second.name})")
        listen = on_images(
            second.listener(self._victim.spec.image_shape[1:], self._runtime), self._runtime
        )
        opinions = np.vstack([listen(planes) for _, planes in self._activations.pictures()])
        if not np.isfinite(opinions).all():
            raise InputError(f"The second model, {second.name}, gives NaN on a fit image.")
        return opinions

    def _embed(self, embedder: Embedder, opinions: Array, copied: bool) -> Embedded:
        self._step(f"Showing the witness the fit images ({embedder.encoder.name})")
        embeddings = embedder.sample(self._activations, self._tones, copied)
        if len(self._further):
            self._step("Showing the witness further images")
            # These are not screened, so none is taken of a class in which a trigger was found.
            shunned = self._activations.logits[self._suspects].argmax(axis=1)
            embeddings = replace(
                embeddings, more=embedder.moments(self._reader, self._further, shunned)
            )
        own = in_order(embeddings.values[: len(opinions)], embedder.columns)
        return Embedded(embedder.encoder, embeddings, np.hstack([own, opinions]), embedder.columns)
