"""A few made-up inputs, and what each stage made of them when the shield was fitted.

The thresholds hold only where the stages compute as they did then. So a device has to show it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Operator
from cleann_backend.engines.providers import is_on_a_device
from cleann_backend.errors import InputError
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import from_planes, to_logits
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, Step, run

COUNT, WAVES = 3, 12
HARD_LOOK = "hard_look"
MOST_ERROR = 0.02
"""As a share of a tensor's length. float16 has three digits, and stays well within it."""
MOST_HARD_LOOK_ERROR = 0.3
"""A CPU runs that encoder in int8, whose rounding the fit has seen and allowed for."""


def record(blueprint: Blueprint, call: Call, hard_look: Operator | None) -> Arrays:
    """Every tensor between the stages."""
    steps, images = blueprint.steps.before_aggregator, _images(blueprint)
    each = [run(steps, call, {INPUT: image[None]}) for image in images]
    seen = {name: np.concatenate([one[name] for one in each]) for name in each[0] if name != INPUT}
    return seen | ({HARD_LOOK: hard_look(images)} if hard_look else {})


def are_called_for(blueprint: Blueprint, runtime: Runtime) -> bool:
    """One CPU is taken to compute as another does."""
    return blueprint.summary.on_a_device or is_on_a_device(runtime.providers)


def check_steps(blueprint: Blueprint, steps: Iterable[Step], call: Call) -> None:
    """Each is given what it was given then, so that the one at fault is named."""
    if not blueprint.probes:
        return
    known = {**blueprint.probes, INPUT: _images(blueprint)}
    for step in steps:
        each = [
            call(step, {port: known[name][at : at + 1] for port, name in step.inputs.items()})
            for at in range(COUNT)
        ]
        for name in step.outputs:
            found = np.concatenate([one[name] for one in each])
            parts = (_parts(blueprint, name, rows) for rows in (found, known[name]))
            for now, then in zip(*parts, strict=True):
                _compare(step.stage, now, then, MOST_ERROR)


def check_hard_look(blueprint: Blueprint, hard_look: Operator) -> None:
    if blueprint.probes:
        found, known = hard_look(_images(blueprint)), blueprint.probes[HARD_LOOK]
        _compare("The witness's hard look", found, known, MOST_HARD_LOOK_ERROR)


def _images(blueprint: Blueprint) -> Array:
    """Waves around the mean image, so that a shield holds no image of its owner's."""
    pixels = blueprint.pixels
    channel, down, across = np.indices(pixels.mean.shape)
    turns = np.arange(1, COUNT * WAVES + 1).reshape(WAVES, COUNT, 1, 1, 1)
    waves = sum(
        np.sin(1.5**-rank * (np.cos(turn) * down + np.sin(turn) * across) + turn + channel / 3)
        for rank, turn in enumerate(turns)
    )
    planes = pixels.clip(pixels.mean + pixels.spread * waves / np.sqrt(WAVES / 2))
    return from_planes(planes, blueprint.victim.spec)


def _parts(blueprint: Blueprint, name: str, rows: Array) -> Iterator[Array]:
    """Each detector has its own scale. Triggers were learned later, and have no probes."""
    panels = {"image_evidence": blueprint.image_panel, "feature_evidence": blueprint.feature_panel}
    if panel := panels.get(name):
        fitted = (each for each in panel.detectors if each.scores.keys() - TRIGGER_SCORES)
        yield from (panel.part(rows, detector) for detector in fitted)
    else:
        yield to_logits(rows, blueprint.victim.spec) if name == VICTIM_OUTPUT else rows


def _compare(part: str, now: Array, then: Array, most: float) -> None:
    """The middle probe counts, since one may lie at a tie between two of OMP's atoms."""
    now, then = (np.nan_to_num(rows).reshape(COUNT, -1).astype(np.float64) for rows in (now, then))
    errors = np.linalg.norm(now - then, axis=1) / (np.linalg.norm(then, axis=1) + 1e-6)
    if not (error := np.median(errors)) <= most:
        raise InputError(
            f"{part} computes otherwise here than when the shield was fitted: it is off by "
            f"{error:.0%} on the stored probes, so the thresholds would not hold. Run it in a "
            "higher precision, or fit the shield on this device with --providers."
        )
