"""One pass over the fit images: what the victim makes of each, and of jittered copies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from cleann_backend.analysis.detectors import Sample
from cleann_backend.analysis.jitter import jitter
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Images, Preprocess, to_input
from cleann_backend.stages.forms import check_input, from_planes, to_features, to_logits, to_planes
from cleann_backend.victim import Session, Victim, VictimSpec

WANTED_ROWS, MOST_COPIES = 3000, 8
VALUES_A_CHUNK, MOST_IMAGES_A_CHUNK = 2_000_000, 64
MOST_VALUES_KEPT, MOST_IMAGES_KEPT = 48_000_000, 2000


@dataclass(frozen=True)
class Survey:
    samples: dict[str, Sample]
    """By what detectors read. Rows of `features` and `layers` start with the images themselves.

    Only as many of `image` are kept as its detectors need, so that memory stays bounded.
    """
    logits: Array
    """Of the images themselves."""
    pictures: Callable[[], Iterator[tuple[Array, Array]]]
    """Reads every image again, a chunk at a time: indices, and planes."""

    def without_copies(self) -> "Survey":
        rows = slice(len(self.logits))
        return replace(self, samples={name: sample[rows] for name, sample in self.samples.items()})


def chunks(
    images: Images, preprocess: Preprocess | None, spec: VictimSpec
) -> Iterator[tuple[Array, Array]]:
    """Indices, and those images as the victim takes them: as they are, without `preprocess`."""
    size = int(np.clip(VALUES_A_CHUNK // prod(spec.input.shape), 1, MOST_IMAGES_A_CHUNK))
    for start in range(0, len(images), size):
        some = images[start : start + size]
        batch = (
            to_input(some, preprocess, spec.input, spec.layout) if preprocess else np.asarray(some)
        )
        check_input(batch, spec)
        yield np.arange(start, start + len(batch)), batch


def survey(
    victim: Victim, images: Images, preprocess: Preprocess, jittered: bool, rng: np.random.Generator
) -> Survey:
    spec, count, reader = victim.spec, len(images), _Reader(victim)
    rows = min(WANTED_ROWS, MOST_VALUES_KEPT / prod(spec.features.shape))
    copies = min(round(rows / count) - 1, MOST_COPIES) if jittered else 0
    room = max(min(MOST_VALUES_KEPT // prod(spec.input.shape), MOST_IMAGES_KEPT), 16)
    kept = np.sort(rng.permutation(count)[:room])
    originals, variants, sampled = [], [], []

    def pictures() -> Iterator[tuple[Array, Array]]:
        return ((rows, to_planes(batch, spec)) for rows, batch in chunks(images, preprocess, spec))

    for sources, planes in pictures():
        original = reader.read(planes, sources)
        originals.append(original)
        sampled.append(planes[np.isin(sources, kept)])
        for _ in range(copies):
            copy = reader.read(jitter(planes, rng), sources)
            # A copy that changes the victim's mind would be a wrong label in either class.
            agrees = copy[0].argmax(axis=1) == original[0].argmax(axis=1)
            variants.append([column[agrees] for column in copy])
    logits, sources, *taps = map(np.concatenate, zip(*originals, *variants, strict=True))
    samples = {
        name: Sample(values, logits, sources)
        for name, values in zip(("features", "layers"), taps, strict=False)
    }
    samples["image"] = Sample(np.concatenate(sampled), logits[kept], kept)
    return Survey(samples, logits[:count], pictures)


class _Reader:
    def __init__(self, victim: Victim) -> None:
        self._spec, self._front, self._back = (
            victim.spec,
            Session(victim.front),
            Session(victim.back),
        )

    def read(self, planes: Array, sources: Array) -> list[Array]:
        """Logits, sources, and then each output of the front half."""
        taps = self._front(from_planes(planes, self._spec))
        with np.errstate(invalid="ignore"):
            logits = to_logits(self._back(taps[0])[0], self._spec)
        rows = [to_features(taps[0], self._spec), *taps[1:]]
        for values in (logits, *rows):
            broken = sources[~np.isfinite(values).all(axis=1)]
            if len(broken):
                raise InputError(f"The victim gives NaN or infinity on fit image {broken[0]}.")
        return [logits, sources, *rows]
