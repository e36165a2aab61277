"""Settles how fit images become the victim's input. A wrong guess would spoil every threshold."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cleann_backend.analysis.decision.readings import softmax
from cleann_backend.analysis.imaging.augmenting import jitter
from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images import Images, Preprocess, to_input
from cleann_backend.images.scalings import USUAL_SCALINGS
from cleann_backend.stages.forms import from_planes, to_logits, to_planes
from cleann_backend.victim import Session, Victim, VictimGraph
from cleann_backend.victim.reading.processors import Steps
from cleann_backend.victim.reading.published import Published

GEOMETRY, SCALING = ("size", "crop"), ("scale", "mean", "std")
IMAGES_TRIED, IMAGES_AT_ONCE = 48, 8
SURER_BY, LEAST_SURE, MOST_LEAD = 0.1, 0.55, 40.0
"""Too large a scale makes any victim sure, with leads that no trained one has."""
LEAST_DIFFERING, LEAST_LEAD_OVER_SHUFFLED, STEADY = 0.25, 1.3, 0.7


def states_all(preprocess: Preprocess) -> bool:
    """Then nothing that was published need be read, and a broken file is no obstacle."""
    given = preprocess.model_fields_set
    return not given.isdisjoint(SCALING) and not given.isdisjoint(GEOMETRY)


def with_published(
    given: Preprocess, found: Published | None, graph: VictimGraph | None = None
) -> tuple[Preprocess, str | None]:
    """And a note on what was taken. The user's sizes or scaling replace those published."""
    if found is None:
        return given, None
    steps = found.preprocess.model_dump(exclude_unset=True)
    own = given.model_fields_set
    dropped = {*own, *(key for keys in (GEOMETRY, SCALING) if own & {*keys} for key in keys)}
    if own & {*GEOMETRY}:
        dropped |= {"proportions", "pad"}
    if graph:
        channels, *sides = graph.image_shape
        steps = _for_sides(steps, sides)
        if _takes_pixels(graph.input):
            dropped |= {*SCALING}
        for key in {"mean", "std"} & steps.keys() if channels == 1 else ():
            steps[key] = (float(np.mean(steps[key])),)
    if not (steps := {key: value for key, value in steps.items() if key not in dropped}):
        return given, None
    told = ", ".join(f"{key} {_spoken(value)}" for key, value in steps.items())
    note = f"Images are prepared as {found.source} says: {told}."
    return Preprocess(**steps | given.model_dump(exclude_unset=True)), note


def _for_sides(steps: Steps, sides: list[int]) -> Steps:
    """A victim exported at another size than the published one sees the same part of an image."""
    size, crop = steps.get("size"), steps.get("crop")
    published = np.broadcast_to(crop or size or sides, 2)
    wanted = np.where(np.less(sides, 0), published, sides)
    if (wanted == published).all():
        return steps
    if not (size and crop):
        return {key: value for key, value in steps.items() if key not in GEOMETRY}
    grown = np.multiply(size, wanted) // published
    size = int(grown.max()) if isinstance(size, int) else tuple(grown.tolist())
    return steps | {"size": size, "crop": tuple(wanted.tolist())}


def _takes_pixels(tensor: TensorSpec) -> bool:
    """Then it scales them itself."""
    return np.issubdtype(tensor.dtype, np.integer)


def check_scaling(victim: Victim, images: Images, preprocess: Preprocess) -> None:
    """Raise if the victim plainly makes more sense of the images under another usual scaling."""
    some = [np.asarray(images[at]) for at in range(len(images))[:: -(-len(images) // IMAGES_TRIED)]]
    if _takes_pixels(victim.spec.input) or any(image.dtype != np.uint8 for image in some):
        return
    trial = _Trial(victim, some)
    present = trial.answers(preprocess)
    if not present.confidence < 1 - SURER_BY:
        return
    geometry = preprocess.model_dump(exclude={*SCALING, "channel_order"})
    better = []
    for words, scaling in USUAL_SCALINGS.items():
        colours = len(scaling.get("mean", ()))
        if colours in (0, victim.spec.image_shape[0]) or scaling["mean"] == (0.5,):
            other = trial.rival(Preprocess(**geometry, **scaling), present)
            if other and trial.is_plainly_better(other, present):
                better.append((other.confidence, words, np.mean(other.labels != present.labels)))
    if better:
        confidence, words, differing = max(better)
        raise InputError(
            f"The images are probably not scaled as the victim expects. With `preprocess: {words}` "
            f"it is {confidence:.0%} sure of its answers and not {present.confidence:.0%}, and "
            f"{differing:.0%} of them change. Put what your clients use into a file, and give it "
            "with --config. `preprocess: {scale: 1/255}` insists on pixels from 0 to 1."
        )


class _Answers(NamedTuple):
    planes: Array
    labels: Array
    confidence: float
    lead: float
    variety: float
    """The entropy of the labels."""


class _Trial:
    def __init__(self, victim: Victim, images: list[Array]) -> None:
        self._spec, self._images = victim.spec, images
        self._front, self._back = Session(victim.front), Session(victim.back)

    def answers(self, preprocess: Preprocess) -> _Answers:
        return self._of(self._planes(preprocess))

    def rival(self, preprocess: Preprocess, present: _Answers) -> _Answers | None:
        """None as soon as these answers cannot turn out surer than the `present` ones."""
        planes, parts = self._planes(preprocess), []
        if np.array_equal(planes, present.planes):
            return None
        doubt_left = len(planes) * (1 - max(present.confidence, LEAST_SURE))
        for logits in self._logits(planes):
            parts.append(logits)
            if (doubt_left := doubt_left - np.sum(1 - _confidence(logits))) < 0:
                return None
        return _answers(planes, np.concatenate(parts))

    def is_plainly_better(self, other: _Answers, present: _Answers) -> bool:
        # A wrong scaling can also leave a victim fairly sure that every image is the same thing.
        unfolded = other.variety > present.variety + 1 and self._steadiness(other) >= STEADY
        if not (
            other.confidence > max(present.confidence + SURER_BY * (not unfolded), LEAST_SURE)
            and other.lead < MOST_LEAD
            and np.mean(other.labels != present.labels) >= LEAST_DIFFERING
            and other.variety > present.variety - 0.15
        ):
            return False
        # It must be sure because of what the images show, and not of any input on that scale.
        rng, planes = np.random.default_rng(0), other.planes
        shuffled = rng.permuted(planes.reshape(*planes.shape[:2], -1), axis=2).reshape(planes.shape)
        if other.lead < LEAST_LEAD_OVER_SHUFFLED * self._of(shuffled).lead:
            return False
        steadier = self._steadiness(other) >= self._steadiness(present)
        return steadier or other.variety > present.variety + 0.5

    def _steadiness(self, answers: _Answers) -> float:
        moved = self._of(jitter(answers.planes, np.random.default_rng(0)))
        return float(np.mean(moved.labels == answers.labels))

    def _planes(self, preprocess: Preprocess) -> Array:
        batch = to_input(self._images, preprocess, self._spec.input, self._spec.layout)
        return to_planes(batch, self._spec)

    def _of(self, planes: Array) -> _Answers:
        return _answers(planes, np.concatenate(list(self._logits(planes))))

    def _logits(self, planes: Array) -> Iterator[Array]:
        for part in np.array_split(planes, -(-len(planes) // IMAGES_AT_ONCE)):
            with np.errstate(all="ignore"):
                output = self._back(self._front(from_planes(part, self._spec))[0])[0]
                logits = to_logits(output, self._spec)
            yield logits


def _answers(planes: Array, logits: Array) -> _Answers:
    labels, confidence = logits.argmax(axis=1), float(_confidence(logits).mean())
    shares = np.unique(labels, return_counts=True)[1] / len(labels)
    lead = -float(np.median(np.sort(logits)[:, -2]))
    return _Answers(planes, labels, confidence, lead, float(-shares @ np.log(shares)))


def _confidence(logits: Array) -> Array:
    with np.errstate(all="ignore"):
        return softmax(logits).max(axis=1)


def _spoken(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_spoken, value))}]"
    return (
        "1/255" if value == 1 / 255 else f"{value:.4g}" if isinstance(value, float) else str(value)
    )
