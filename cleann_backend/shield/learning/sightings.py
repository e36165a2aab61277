"""Runs a shield on a quarantine, and notes of each distinct input what learning needs."""

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.imaging.copies import MOST_UNLIKE_COPIES, distinct, thumbnails
from cleann_backend.analysis.learned.baseline import layer_rows
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array, Arrays
from cleann_backend.images import Images
from cleann_backend.shield.fitting.activations import chunks
from cleann_backend.shield.learning.lessons import with_lessons
from cleann_backend.stages import Blueprint
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.forms import from_planes, to_labels, to_logits, to_planes
from cleann_backend.stages.judge import SCORE, Judge
from cleann_backend.stages.misfit import as_judged
from cleann_backend.stages.second_look import SecondLook
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, run

MOST_IMAGES, MOST_REMEMBERED = 10_000, 2000
WHITE_NOISE = 0.8
"""Neighbouring pixels differ by this share of what any two do. No picture is as rough."""

Memory: TypeAlias = dict[tuple[int, bool | None], tuple[Any, ...]]
"""What was found of each input. A quarantine is read again and again, and seldom has much new."""


@dataclass(frozen=True)
class Sightings:
    """A column for each fact and a row for each input, the oldest first."""

    places: Array
    """Among the images given."""
    digests: Array
    labels: Array
    leads: Array
    """The victim's answer, and how far that led the next class."""
    rows: Array
    """Its `layer_rows`."""
    flagged: Array
    alarming: Array
    """It would be flagged had nothing been learned."""
    filtered: Array
    """A score of a learned trigger passed its threshold."""
    contradicted: Array
    """Flagged, and another class is named by something that owes nothing to any lesson.

    An input that is far from every class that the witness knows is neither this nor `upheld`.
    """
    upheld: Array
    """The witness agrees with the victim, or where it cannot say, every repair does."""
    junk: Array
    """It is noise, or broke a score."""

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.places)


class Observer:
    def __init__(
        self, blueprint: Blueprint, call: Call, aggregator: Aggregator, memory: Memory
    ) -> None:
        self._memory = memory
        self._blueprint, self._call, self._aggregator = blueprint, call, aggregator
        self._spec, self._judge = blueprint.victim.spec, Judge(blueprint)
        # Only matched filters: what the lessons' discriminants say is worked out anew each time.
        self._filters = [name for name in TRIGGER_SCORES if name in blueprint.image_panel.scores]
        # A lesson must not vouch for itself. Its evidence comes last in each tensor, so this
        # blueprint can read what the stages of the whole one give.
        self._untaught = with_lessons(blueprint, ())
        self._untaught_judge = Judge(self._untaught)

    @cached_property
    def _untaught_look(self) -> SecondLook:
        return SecondLook(self._untaught, self._call)

    def sightings(self, images: Images, quarantined: bool = True) -> Sightings | None:
        """Of the newest images. Those of plain traffic get no repairs, which would cost much."""
        if not len(images):
            return None
        places = np.arange(len(images))[-MOST_IMAGES:]
        places = places[self._distinct(images, places)]
        batches = chunks(images, self._blueprint.config.preprocess, self._spec, places)
        facts = [row for _, batch in batches for row in self._recalled(batch, quarantined)]
        seen = Sightings(places, *map(np.array, zip(*facts, strict=True)))
        if match := self._blueprint.layer_match:
            aimed = aims_at(match.targets, seen.labels[:, None])
            hits = (seen.rows @ match.weights.T + match.bias > 1) & aimed
            seen = replace(seen, filtered=seen.filtered | hits.any(axis=1))
        flagged = seen.flagged | seen.filtered
        return replace(seen, flagged=flagged, contradicted=seen.contradicted & flagged)

    def planes(self, images: Images, places: Array | list[int]) -> Array:
        batches = chunks(images, self._blueprint.config.preprocess, self._spec, np.array(places))
        return np.concatenate([to_planes(batch, self._spec) for _, batch in batches])

    def labels(self, planes: Array) -> Array:
        return np.array([self._label(image) for image in from_planes(planes, self._spec)])

    def mended(self, planes: Array, targets: Array | int) -> tuple[float, float]:
        """The shares that leave their `targets` and look clean: inside the victim, and in all."""
        found = []
        for _, batch in chunks(from_planes(planes, self._spec), None, self._spec):
            tensors = run(self._blueprint.steps.before_aggregator, self._call, {INPUT: batch})
            logits = to_logits(tensors[VICTIM_OUTPUT], self._spec)
            found.append([logits.argmax(axis=1), *self._untaught_judge(tensors, logits)])
        labels, score, suspicion = np.hstack(found)
        left = labels != targets
        return float(np.mean(left & (suspicion <= 1))), float(np.mean(left & (score <= 1)))

    def _distinct(self, images: Images, places: Array) -> Array:
        """One image that is sent to two classes, by two faint triggers, counts for each."""
        baseline = self._blueprint.baseline
        within = baseline.copy_distance if baseline else MOST_UNLIKE_COPIES
        small = np.concatenate([thumbnails(self.planes(images, [at])) for at in places])
        if (kept := distinct(small, within)).all():
            return kept
        batches = chunks(images, self._blueprint.config.preprocess, self._spec, places)
        labels = np.array([self._label(image) for _, batch in batches for image in batch])
        for label in np.unique(labels):
            kept[labels == label] = distinct(small[labels == label], within)
        return kept

    def _label(self, image: Array) -> int:
        key = _digest(image), None
        if (known := self._memory.get(key)) is None:
            tensors = run(self._blueprint.steps.for_repairs, self._call, {INPUT: image[None]})
            self._memory[key] = known = tuple(to_labels(tensors[VICTIM_OUTPUT], self._spec))
        return int(known[0])

    def _recalled(self, batch: Array, quarantined: bool) -> list[tuple[Any, ...]]:
        keys = [(_digest(image), quarantined) for image in batch]
        found: Memory = {key: facts for key in keys if (facts := self._memory.pop(key, None))}
        if new := [row for row, key in enumerate(keys) if key not in found]:
            rows = zip(*self._facts(batch[new], quarantined), strict=True)
            found |= {keys[row]: facts for row, facts in zip(new, rows, strict=True)}
        self._memory.update(found)
        for key in list(self._memory)[:-MOST_REMEMBERED]:
            self._memory.pop(key, None)
        return [found[key] for key in keys]

    def _facts(self, batch: Array, quarantined: bool) -> tuple[Array, ...]:
        blueprint = self._blueprint
        evidence = run(blueprint.steps.before_aggregator, self._call, {INPUT: batch})
        tensors = as_judged(self._aggregator.judged(evidence))
        logits = to_logits(tensors[VICTIM_OUTPUT], self._spec)
        scores, labels = self._judge.scaled(tensors, logits), logits.argmax(axis=1)
        computed = np.isfinite(list(scores.values())).all(axis=0)
        flagged, junk = tensors[SCORE] > 1, ~computed | _is_noise(to_planes(batch, self._spec))
        contradicted, upheld, heard, remote = self._witnessed(tensors, logits)
        if quarantined:
            for row in np.flatnonzero(flagged & ~contradicted & ~junk & ~remote):
                one = {name: values[row : row + 1] for name, values in tensors.items()}
                [outcome] = self._untaught_look(one, hurried=False)
                contradicted[row] = to_labels(outcome.output[None], self._spec)[0] != labels[row]
                upheld[row] |= not (heard[row] or outcome.contradicted)
        return (
            np.array([_digest(image) for image in batch], np.int64),
            labels,
            -np.partition(logits, -2)[:, -2],
            layer_rows(tensors["layers"]).astype(np.float16),
            flagged,
            self._untaught_judge(tensors, logits)[0] > 1,
            np.any([scores.get(name, 0 * labels) > 1 for name in self._filters], axis=0) & flagged,
            contradicted & ~remote & ~junk,
            upheld & ~remote & ~junk,
            junk,
        )

    def _witnessed(self, tensors: Arrays, logits: Array) -> Array:
        """Whether the witness objects, agrees, can speak of the class, and sees no class at all."""
        blueprint, facts = self._blueprint, np.zeros((4, len(logits)), bool)
        witness, baseline = blueprint.witness, blueprint.baseline
        if witness is None or baseline is None:
            return facts
        evidence = blueprint.image_panel.part(tensors["image_evidence"], witness)
        objections = witness.judge(evidence, logits)["witness"]
        margins = np.array([baseline.doubt_margin(label) for label in logits.argmax(axis=1)])
        heard = np.isfinite(margins)
        remote = witness.remoteness(evidence) > baseline.remotest
        return np.array([objections > margins, heard & (objections == 0), heard, remote])


def _digest(image: Array) -> int:
    return int.from_bytes(hashlib.sha256(image.tobytes()).digest()[:8], signed=True)


def _is_noise(planes: Array) -> Array:
    neighbours = np.square(np.diff(planes, axis=3)).sum(axis=(1, 2, 3))
    return neighbours > WHITE_NOISE * 2 * planes.var(axis=(2, 3)).sum(axis=1) * planes[0, 0].size
