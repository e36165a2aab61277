"""The five stages in one process."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, Self, cast

import numpy as np
from threadpoolctl import threadpool_limits

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine, make_engine
from cleann_backend.errors import InputError
from cleann_backend.images import Images, to_input
from cleann_backend.shield.learning import LearnedTrigger, forget, learn_triggers
from cleann_backend.shield.learning.sightings import Memory, Observer
from cleann_backend.shield.prediction import Explanation, Prediction
from cleann_backend.shield.progress import Progress
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from cleann_backend.stages import Blueprint, Runtime, build_stage
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.forms import resized
from cleann_backend.stages.wiring import INPUT, Step, run

_quietly = partial(np.errstate, all="ignore")
"""Overflow on absurd input needs no warning: it ends as a flag."""


class Shield:
    """A victim, and the checks around it. Safe to call from several threads."""

    def __init__(self, blueprint: Blueprint, runtime: Runtime | None = None) -> None:
        self.blueprint = blueprint
        self._runtime = runtime or Runtime(make_engine("cpu"))
        self._sighted: Memory = {}
        self._stages = {
            step.stage: build_stage(step.stage, blueprint, self._runtime, self._call)
            for step in blueprint.steps
        }
        # Compiles every kernel now, and not inside the first request.
        wanted = blueprint.victim.spec.input
        self.predict(np.zeros((1, *wanted.shape), wanted.dtype))

    @classmethod
    def fit(
        cls,
        victim: Any,
        images: Images,
        config: FitConfig | Mapping[str, Any] | None = None,
        *,
        trust_victim: bool = False,
        progress: Callable[[str], object] | None = None,
        advance: Callable[[float], object] | None = None,
        triggers_from: "Shield | str | PathLike[str] | None" = None,
    ) -> Self:
        """`victim` is an ONNX file or model, or a PyTorch module. `images` need no labels.

        `progress` is told the name of each step, and `advance` the share of it that is done.
        `triggers_from` is an earlier shield of the same victim, whose triggers the new one keeps.
        """
        import scipy.linalg  # noqa: F401  Its BLAS can be limited only once it is loaded.

        from cleann_backend.shield.fitting.fit import fit_blueprint

        settings = FitConfig.model_validate(config or {})
        earlier = triggers_from.blueprint if isinstance(triggers_from, Shield) else None
        if isinstance(triggers_from, str | PathLike):
            earlier = load_blueprint(triggers_from)
        # On one BLAS thread the weights do not depend on the number of cores, and NumPy's and
        # SciPy's pools do not spin against each other and the victim.
        with threadpool_limits(1, "blas"):
            told = Progress(progress or str, advance or float)
            blueprint = fit_blueprint(victim, images, settings, trust_victim, told, earlier)
        return cls(blueprint)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        engine: str | Engine = "cpu",
        threads: int | None = None,
        providers: Sequence[str] | None = None,
    ) -> Self:
        blueprint = load_blueprint(path)
        if isinstance(engine, str):
            engine = make_engine(engine, threads=threads)
        return cls(blueprint, Runtime(engine, threads, providers))

    def save(self, path: str | PathLike[str]) -> None:
        save_blueprint(self.blueprint, path)

    def prepare(self, images: Images) -> Array:
        """The victim's input tensor for these images, by the stored preprocessing."""
        spec = self.blueprint.victim.spec
        return to_input(images, self.blueprint.config.preprocess, spec.input, spec.layout)

    def predict(self, batch: Array) -> Prediction:
        """`batch` is the victim's own input tensor."""
        return Prediction.from_tensors(self._run(self.blueprint.steps, batch))

    def explain(self, batch: Array) -> Explanation:
        tensors = self._run(self.blueprint.steps.before_aggregator, batch)
        aggregator, spec = self._aggregator, self.blueprint.victim.spec
        with _quietly():
            tensors = aggregator.judged(tensors)
            results, outcomes = aggregator.decide(tensors)
        prediction = Prediction.from_tensors(results)
        suspect, repaired = prediction.label.copy(), tensors.get("suppressed", batch).copy()
        for row, outcome in outcomes.items():
            suspect[row] = outcome.suspect
            if outcome.image is not None:
                repaired[row] = resized(outcome.image[None], spec, batch.shape[1:])[0]
        heat = self.blueprint.heat(tensors["image_evidence"])
        witness = self.blueprint.testimony(tensors["image_evidence"])
        named = witness.votes.argmax(axis=1) if witness else None
        return Explanation(prediction, suspect, heat, repaired, named)

    def learn_trigger(
        self, images: Images, *, traffic: Images = (), recent: bool = False
    ) -> tuple[Self, LearnedTrigger]:
        """A copy of this shield that knows each attack in `images`, a quarantine in order of time.

        `traffic` is a sample of all inputs, which helps to tell drift from an attack. With
        `recent`, `images` are all that was flagged of late, so the guard of a class that they do
        not attack is lifted. Raises `InputError` if there is nothing to add, improve or withdraw.
        """
        if self.blueprint.config.traits.denoises:
            raise InputError("The paper preset tries no repairs, so it cannot undo a trigger.")
        observer = Observer(self.blueprint, self._call, self._aggregator, self._sighted)
        with _quietly():
            blueprint, learned = learn_triggers(self.blueprint, observer, images, traffic, recent)
        shield = type(self)(blueprint, self._runtime)
        if blueprint.baseline:  # Without one, a lesson changes what is found of an input.
            shield._sighted = dict(self._sighted)
        return shield, learned

    def forget_trigger(self, id: str) -> Self:
        """A copy of this shield without the trigger that has this ID."""
        return type(self)(forget(self.blueprint, id), self._runtime)

    @property
    def _aggregator(self) -> Aggregator:
        return cast(Aggregator, self._stages["aggregator"])

    def _run(self, steps: Sequence[Step], batch: Array) -> Arrays:
        self.blueprint.check_input(batch)
        with _quietly():
            return run(steps, self._call, {INPUT: batch})

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        return self._stages[step.stage](inputs)
