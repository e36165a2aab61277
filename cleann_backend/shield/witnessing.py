"""Gives the witness its eye, and shows it the fit images."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cleann_backend.analysis.detectors import Recipe, Sample
from cleann_backend.analysis.grain import grainy
from cleann_backend.analysis.jitter import jitter
from cleann_backend.analysis.linear import Moments
from cleann_backend.analysis.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Operator
from cleann_backend.errors import InputError
from cleann_backend.shield.survey import Survey, Surveyor, copies_of_each
from cleann_backend.stages.config import FitConfig
from cleann_backend.victim import VictimSpec
from cleann_backend.witness import DictionaryEye, Eye
from cleann_backend.witness.choice import merit, own_candidates
from cleann_backend.witness.settings import OWN_WITNESSES
from cleann_backend.witness.trusted import TrustedEncoder

IMAGES_TO_CHOOSE_BY, IMAGES_TO_CHOOSE_SCALING_BY = 400, 150
MOST_ENCODED_COPIES = 1
"""An encoder has seen such changes before, and costs more."""
ROWS_A_SUM = 2048


def open_encoder(config: FitConfig) -> TrustedEncoder | None:
    if config.witness in OWN_WITNESSES:
        return None
    return TrustedEncoder(Path(config.witness), config.witness_encoder)


def choose_eye(
    config: FitConfig,
    encoder: TrustedEncoder | None,
    survey: Survey,
    tones: PixelStatistics,
    recipe: Recipe,
) -> Eye:
    images, bgr = survey.samples["image"], config.preprocess.channel_order == "bgr"
    most = IMAGES_TO_CHOOSE_SCALING_BY if encoder else IMAGES_TO_CHOOSE_BY
    images = images[recipe.rng.permutation(len(images.values))[:most]]
    candidates = list(
        encoder.candidates(images.values.shape[2:], tones, bgr)
        if encoder
        else own_candidates(config.witness, images.values, tones, bgr, recipe.rng)
    )
    if len(candidates) == 1:
        return candidates[0].eye
    merits = [merit(each, images, recipe.engine) for each in survey.progress.over(candidates)]
    return candidates[int(np.argmax(merits))].eye


class Viewing:
    def __init__(self, eye: Eye, spec: VictimSpec, recipe: Recipe) -> None:
        self._eye, self._spec, self._rng = eye, spec, recipe.rng
        self._viewer: Operator = eye.viewer(spec.image_shape[1:], recipe.engine, None)

    def sample(self, survey: Survey, tones: PixelStatistics) -> Sample:
        """Views of the images, and then of changed copies, which keep their image's answer."""
        originals, variants = [], []
        for sources, planes in survey.pictures():
            views = self._view(planes)
            originals.append((sources, views))
            copies = copies_of_each(len(survey.logits), self._spec, views.shape[1])
            if not isinstance(self._eye, DictionaryEye):
                copies = min(copies, MOST_ENCODED_COPIES)
            for _ in range(copies):
                copy = grainy(jitter(planes, self._rng), tones, self._rng)
                variants.append((sources, self._view(copy)))
        sources, views = map(np.concatenate, zip(*originals, *variants, strict=True))
        return Sample(views, survey.logits[sources], sources)

    def moments(self, surveyor: Surveyor, chosen: Array, shunned: Array) -> Moments | None:
        """Of the `chosen` images, but for those that the victim puts in a `shunned` class."""
        total = None
        for views, logits in self._heaps(surveyor, chosen):
            kept = ~np.isin(logits.argmax(axis=1), shunned)
            part = Moments.of(views[kept], logits[kept], np.flatnonzero(kept))
            total = total + part if total else part
        return total

    def _heaps(self, surveyor: Surveyor, chosen: Array) -> Iterator[tuple[Array, ...]]:
        heap = []
        for rows, planes in surveyor.pictures(chosen):
            heap.append((self._view(planes), surveyor.read(planes, chosen[rows])[0]))
            if len(heap) * len(rows) >= ROWS_A_SUM or rows[-1] == len(chosen) - 1:
                yield tuple(map(np.concatenate, zip(*heap, strict=True)))
                heap = []

    def _view(self, planes: Array) -> Array:
        views = self._viewer(planes)
        if not np.isfinite(views).all():
            raise InputError(
                f"The witness ({self._eye.name}) gives NaN or infinity on a fit image. Check "
                "witness_encoder, or choose another --witness."
            )
        return views
