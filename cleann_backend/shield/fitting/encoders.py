"""Gives the witness its encoder, and shows it the fit images."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.detectors import Recipe, Sample
from cleann_backend.analysis.imaging.augmenting import grainy, jitter
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess
from cleann_backend.shield.fitting.activations import ActivationReader, Activations, copies_of_each
from cleann_backend.shield.fitting.second_model import class_orders, has_same_classes
from cleann_backend.shield.progress import Progress
from cleann_backend.stages import Runtime
from cleann_backend.stages.chunks import on_images
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.second_model import in_order
from cleann_backend.victim import VictimSpec
from cleann_backend.witness import PatchEncoder, WitnessEncoder
from cleann_backend.witness.choice import ENCODER_HANDICAP, OFFERS, Candidate, dictionaries, merit
from cleann_backend.witness.colours import to_colours
from cleann_backend.witness.pretrained import IMAGENET_CLASSES, Pretrained
from cleann_backend.witness.settings import OWN_WITNESSES
from cleann_backend.witness.trusted import TrustedEncoder

IMAGES_TO_CHOOSE_BY, IMAGES_TO_CHOOSE_SCALING_BY = 400, 150
MOST_ENCODED_COPIES = 1
"""An encoder has seen such changes before, and costs more."""
ROWS_A_SUM = 2048
SMALL_SIDE = 64
"""On grey images no larger than this, a dictionary does better than the pretrained encoders."""


class Encoders:
    """What the witness may see through. Files are read and fetched before any long work."""

    def __init__(self, config: FitConfig, runtime: Runtime) -> None:
        self._config, self._runtime = config, runtime
        self._pretrained: Pretrained | None = None
        self._trusted = None
        if config.witness not in OWN_WITNESSES:
            self._trusted = TrustedEncoder(Path(config.witness), config.witness_encoder)

    def fetch(self, spec: VictimSpec, progress: Progress) -> None:
        config, (channels, *sides) = self._config, spec.image_shape
        small_and_grey = channels < 3 and max(sides) <= SMALL_SIDE
        wanted = config.witness == "pretrained" or (config.witness == "auto" and not small_and_grey)
        if not (wanted and config.witnessed):
            return
        progress.step("Fetching the witness's weights")
        folder = Path(config.witness_weights) if config.witness_weights else None
        self._pretrained = Pretrained(folder, spec.classes, progress.advance)

    def choose(
        self,
        activations: Activations,
        tones: PixelStatistics,
        preprocess: Preprocess,
        spec: VictimSpec,
        recipe: Recipe,
    ) -> list["Embedder"]:
        """The one for every input and, if that is the pretrained one, the one for a hard look."""
        images, bgr = activations.samples["image"], preprocess.channel_order == "bgr"
        most = IMAGES_TO_CHOOSE_SCALING_BY if self._trusted else IMAGES_TO_CHOOSE_BY
        images = images[recipe.rng.permutation(len(images.values))[:most]]
        size, colours = images.values.shape[2:], to_colours(tones, bgr)
        embedder = partial(Embedder, spec=spec, rng=recipe.rng, runtime=self._runtime)
        if classifiers := self._for_imagenet(images, colours, embedder):
            return classifiers
        candidates = list(self._trusted.candidates(size, tones, bgr) if self._trusted else ())
        for offer in {"auto": OFFERS, "dictionary": (dictionaries,)}.get(self._config.witness, ()):
            candidates += offer(images.values, tones, recipe.rng)
        if self._pretrained:
            quick = self._pretrained.quick(size, colours)
            candidates.append(Candidate(quick, ENCODER_HANDICAP))
        best = _best(candidates, images, embedder, activations.progress)
        if self._pretrained and best.encoder is quick:
            return [best, embedder(self._pretrained.thorough(size, colours))]
        return [best]

    def _for_imagenet(
        self, images: Sample, colours: Array, embedder: Callable[[WitnessEncoder], "Embedder"]
    ) -> list["Embedder"]:
        """The public classifiers, if the fit images show that the victim has their classes."""
        if not (self._pretrained and self._pretrained.may_be_imagenet):
            return []
        size, labels = images.values.shape[2:], images.logits.argmax(axis=1)
        quick = embedder(self._pretrained.quick_classifier(size, colours))
        logits = quick.try_on(images)
        for columns in class_orders(IMAGENET_CLASSES, images.logits.shape[1]):
            if has_same_classes(in_order(logits, columns).argmax(axis=1), labels):
                thorough = embedder(self._pretrained.thorough_classifier(size, colours))
                quick.columns = thorough.columns = columns
                return [quick, thorough]
        return []


def _best(
    candidates: list[Candidate],
    images: Sample,
    make: Callable[[WitnessEncoder], "Embedder"],
    progress: Progress,
) -> "Embedder":
    if len(candidates) == 1:
        return make(candidates[0].encoder)

    def tried(candidate: Candidate) -> tuple[float, Embedder]:
        embedder = make(candidate.encoder)
        return merit(candidate, embedder.try_on(images), images.logits), embedder

    return max(map(tried, progress.over(candidates)), key=itemgetter(0))[1]


class Embedder:
    def __init__(
        self, encoder: WitnessEncoder, spec: VictimSpec, rng: np.random.Generator, runtime: Runtime
    ) -> None:
        self.encoder, self._spec, self._rng = encoder, spec, rng
        size, engine = spec.image_shape[1:], runtime.engine
        self._encode = on_images(encoder.embedder(size, engine, None, runtime.providers), runtime)
        self._tried: dict[int, Array] = {}
        self.columns = np.empty(0, np.int64)
        """If the encoder is a classifier of the victim's classes, its number for each."""

    def try_on(self, images: Sample) -> Array:
        """Their embeddings, finite or not. If the encoder is chosen, `sample` uses them again."""
        embeddings = self._encode(images.values)
        if np.isfinite(embeddings).all():
            self._tried = dict(zip(images.sources.tolist(), embeddings, strict=True))
        return embeddings

    def sample(
        self, activations: Activations, tones: PixelStatistics, copied: bool = True
    ) -> Sample:
        """Embeddings of the images, and then of changed copies, which keep their image's answer."""
        originals, variants = [], []
        for sources, planes in activations.pictures():
            embeddings = self._embed_untried(sources, planes)
            originals.append((sources, embeddings))
            copies = copies_of_each(len(activations.logits), self._spec, embeddings.shape[1])
            if not isinstance(self.encoder, PatchEncoder):
                copies = min(copies, MOST_ENCODED_COPIES)
            for _ in range(copies * copied):
                copy = grainy(jitter(planes, self._rng), tones, self._rng)
                variants.append((sources, self._embed(copy)))
        sources, embeddings = map(np.concatenate, zip(*originals, *variants, strict=True))
        return Sample(embeddings, activations.logits[sources], sources)

    def moments(self, reader: ActivationReader, chosen: Array, shunned: Array) -> Moments | None:
        """Of the `chosen` images, but for those that the victim puts in a `shunned` class."""
        total = None
        for embeddings, logits in self._heaps(reader, chosen):
            kept = ~np.isin(logits.argmax(axis=1), shunned)
            part = Moments.of(embeddings[kept], logits[kept], np.flatnonzero(kept))
            total = total + part if total else part
        return total

    def _heaps(self, reader: ActivationReader, chosen: Array) -> Iterator[tuple[Array, ...]]:
        heap = []
        for rows, planes in reader.pictures(chosen):
            heap.append((self._embed(planes), reader.read(planes, chosen[rows])[0]))
            if len(heap) * len(rows) >= ROWS_A_SUM or rows[-1] == len(chosen) - 1:
                yield tuple(map(np.concatenate, zip(*heap, strict=True)))
                heap = []

    def _embed_untried(self, sources: Array, planes: Array) -> Array:
        untried = [source not in self._tried for source in sources.tolist()]
        made = iter(self._embed(planes[untried]) if any(untried) else ())
        rows = zip(sources.tolist(), untried, strict=True)
        return np.array([next(made) if is_new else self._tried[source] for source, is_new in rows])

    def _embed(self, planes: Array) -> Array:
        embeddings = self._encode(planes)
        if not np.isfinite(embeddings).all():
            raise InputError(
                f"The witness ({self.encoder.name}) gives NaN or infinity on a fit image. Check "
                "witness_encoder, or choose another --witness."
            )
        return embeddings
