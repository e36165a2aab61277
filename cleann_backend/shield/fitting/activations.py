"""One pass over the fit images: what the victim makes of each, and of jittered copies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from cleann_backend.analysis.detectors import Sample
from cleann_backend.analysis.imaging.augmenting import jitter
from cleann_backend.analysis.imaging.copies import thumbnails
from cleann_backend.analysis.learned.baseline import layer_rows
from cleann_backend.arrays import Array
from cleann_backend.engines.providers import Providers
from cleann_backend.errors import InputError
from cleann_backend.images import Images, Preprocess
from cleann_backend.shield.progress import Progress
from cleann_backend.stages.forms import (
    at_fitted_size,
    check_input,
    from_planes,
    to_features,
    to_logits,
    to_planes,
)
from cleann_backend.victim import Victim, VictimSpec
from cleann_backend.victim.spec import LARGEST_FEATURE

WANTED_ROWS, MOST_COPIES = 3000, 8
LARGE_IMAGE, MOST_LARGE_COPIES = 128 * 128, 1
VALUES_A_CHUNK, MOST_IMAGES_A_CHUNK = 500_000, 64
MOST_VALUES_KEPT, MOST_IMAGES_KEPT = 48_000_000, 2000


class WildFeaturesError(InputError):
    """The victim's output is sound, but what was read inside it cannot be measured."""

    def __init__(self, image: int, output: str) -> None:
        super().__init__(
            f"The victim's features overflow on fit image {image}: leave victim.split_at out."
        )
        self.output = output


@dataclass(frozen=True)
class Activations:
    samples: dict[str, Sample]
    """By what detectors read. Rows of all but `image` start with the images themselves.

    Only as many of `image` are kept as its detectors need, so that memory stays bounded.
    """
    logits: Array
    """Of the images themselves."""
    pictures: Callable[[], Iterator[tuple[Array, Array]]]
    """Reads every image again, a chunk at a time: indices, and planes."""
    progress: Progress

    def without_copies(self) -> "Activations":
        rows = slice(len(self.logits))
        return replace(self, samples={name: sample[rows] for name, sample in self.samples.items()})

    def with_sample(self, name: str, sample: Sample) -> "Activations":
        return replace(self, samples=self.samples | {name: sample})


def chunks(
    images: Images,
    preprocess: Preprocess | None,
    spec: VictimSpec,
    chosen: Array | None = None,
    progress: Progress | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Places among the `chosen` images, and those images as the victim takes them.

    Without `preprocess`, they are in that form already.
    """
    chosen = np.arange(len(images)) if chosen is None else chosen
    size = int(np.clip(VALUES_A_CHUNK // prod(spec.input.shape), 1, MOST_IMAGES_A_CHUNK))
    for start in (progress or Progress()).over(range(0, len(chosen), size)):
        rows = chosen[start : start + size]
        some = images[rows] if isinstance(images, np.ndarray) else [images[int(i)] for i in rows]
        batch = at_fitted_size(some, preprocess, spec) if preprocess else np.asarray(some)
        check_input(batch, spec)
        yield np.arange(start, start + len(batch)), batch


def copies_of_each(count: int, spec: VictimSpec, row_length: int) -> int:
    """Copies make up for few images. Large ones cost more, and gain less from them."""
    rows = min(WANTED_ROWS, MOST_VALUES_KEPT / row_length)
    most = MOST_LARGE_COPIES if prod(spec.image_shape[1:]) > LARGE_IMAGE else MOST_COPIES
    return min(round(rows / count) - 1, most)


class ActivationReader:
    """Reads fit images, and runs the victim on them."""

    def __init__(
        self,
        victim: Victim,
        images: Images,
        preprocess: Preprocess,
        progress: Progress,
        means: int = 0,
        providers: Providers | None = None,
    ) -> None:
        """The last `means` columns of the front half's `layers` are its channel means."""
        self._means = means
        from cleann_backend.victim import Session  # Stages that only serve need no onnx.

        self._spec, self._images, self._preprocess = victim.spec, images, preprocess
        self._front, self._back = (
            Session(half, providers=providers, rows_apart=victim.spec.rows_apart)
            for half in (victim.front, victim.back)
        )
        self._progress = progress

    def pictures(self, chosen: Array) -> Iterator[tuple[Array, Array]]:
        batches = chunks(self._images, self._preprocess, self._spec, chosen, self._progress)
        return ((rows, to_planes(batch, self._spec)) for rows, batch in batches)

    def thumbnails(self, chosen: Array) -> Array:
        return np.concatenate([thumbnails(planes) for _, planes in self.pictures(chosen)])

    def read(self, planes: Array, indices: Array) -> list[Array]:
        """Logits, features, and if the front half gives them, the probe's layers and all layers."""
        taps = self._front(from_planes(planes, self._spec))
        with np.errstate(invalid="ignore"):
            logits = to_logits(self._back(taps[0])[0], self._spec)
        if len(broken := indices[~np.isfinite(logits).all(axis=1)]):
            raise InputError(f"The victim gives NaN or infinity on fit image {broken[0]}.")
        inner = [
            to_features(taps[0], self._spec),
            *(t[:, : t.shape[1] - self._means] for t in taps[1:]),
        ]
        for values in inner:
            if len(wild := indices[~(np.abs(values) < LARGEST_FEATURE).all(axis=1)]):
                raise WildFeaturesError(wild[0], self._spec.output.name)
        return [logits, *inner, *taps[1:]]

    def activations(self, chosen: Array, jittered: bool, rng: np.random.Generator) -> Activations:
        count = len(chosen)
        room = max(min(MOST_VALUES_KEPT // prod(self._spec.input.shape), MOST_IMAGES_KEPT), 16)
        kept = np.sort(rng.permutation(count)[:room])
        originals, variants, sampled, all_layers = [], [], [], []
        for sources, planes in self.pictures(chosen):
            original = self.read(planes, chosen[sources])
            all_layers += [layer_rows(layers).astype(np.float16) for layers in original[3:]]
            original = original[:3]
            originals.append([sources, *original])
            sampled.append(planes[np.isin(sources, kept)])
            for _ in range(jittered * copies_of_each(count, self._spec, original[1].shape[1])):
                copy = self.read(jitter(planes, rng), chosen[sources])[:3]
                # A copy that changes the victim's mind would be a wrong label in either class.
                agrees = copy[0].argmax(axis=1) == original[0].argmax(axis=1)
                variants.append([column[agrees] for column in (sources, *copy)])
        sources, logits, *taps = map(np.concatenate, zip(*originals, *variants, strict=True))
        samples = {
            name: Sample(values, logits, sources)
            for name, values in zip(("features", "layers"), taps, strict=False)
        }
        samples["image"] = Sample(np.concatenate(sampled), logits[kept], kept)
        if all_layers:
            samples["layer_rows"] = Sample(
                np.concatenate(all_layers), logits[:count], sources[:count]
            )
        return Activations(samples, logits[:count], lambda: self.pictures(chosen), self._progress)
