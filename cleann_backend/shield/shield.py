"""The five stages in one process."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Self, cast

import numpy as np
from threadpoolctl import threadpool_limits

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine, make_engine
from cleann_backend.engines.providers import Providers, is_on_a_device
from cleann_backend.images import Images, to_input
from cleann_backend.shield.learning import LearnedTrigger, forget, learn_triggers
from cleann_backend.shield.learning.sightings import Memory, Observer
from cleann_backend.shield.prediction import Explanation, Prediction
from cleann_backend.shield.progress import Progress
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from cleann_backend.stages import Blueprint, Runtime, build_stage, probes
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.forms import resized
from cleann_backend.stages.misfit import as_judged
from cleann_backend.stages.wiring import INPUT, Step, run, run_side_by_side

_quietly = partial(np.errstate, all="ignore")
"""Overflow on absurd input needs no warning: it ends as a flag."""


class Shield:
    """A victim (a classifier that may have a backdoor), and the checks around it.

    Get one from `fit` or `load`. It never changes, and is safe to call from several threads.
    This package's examples run in the folder that `cleann demo` writes.

    Examples
    --------
    >>> shield = Shield.load("shield")
    >>> attacked = np.load("triggered.npz")["images"][:20]  # The victim takes these for a 0.
    >>> answer = shield.predict(shield.prepare(attacked))
    >>> bool(np.mean(answer.label == 0) < 0.1)
    True
    """

    def __init__(self, blueprint: Blueprint, runtime: Runtime | None = None) -> None:
        self.blueprint = blueprint
        self._runtime = runtime or Runtime(make_engine("cpu"))
        self._sighted: Memory = {}
        # A device can work on the image analyzer's graph while the victim's is being sent to it.
        self._pool = None
        if is_on_a_device(self._runtime.providers):
            self._pool = ThreadPoolExecutor(initializer=partial(np.seterr, all="ignore"))
        self._stages = {
            step.stage: build_stage(step.stage, blueprint, self._runtime, self._call)
            for step in blueprint.steps
        }
        # Compiles every kernel now, and not inside the first request.
        wanted = blueprint.victim.spec.input
        self.predict(np.zeros((1, *wanted.shape), wanted.dtype))
        if probes.are_called_for(blueprint, self._runtime):
            probes.check_steps(blueprint, blueprint.steps.before_aggregator, self._call)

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
        providers: Providers | None = None,
    ) -> Self:
        """Learn what clean inputs look like to a victim.

        Parameters
        ----------
        victim
            An ONNX file or model, a Triton or Hugging Face model's folder, or a PyTorch module.
        images
            A few hundred clean images like the victim's traffic, with no labels: uint8 pixels,
            or floats in the victim's own input form.
        config
            A `FitConfig`, or a mapping of its keys.
        trust_victim
            Accept a TorchScript or `.pt2` file, which can run its author's code.
        progress, advance
            Are told the name of each step, and the share of it that is done.
        triggers_from
            An earlier shield of the same victim, whose learned triggers the new one keeps.
        providers
            ONNX Runtime's, for the victim and the witness's encoders.

        Returns
        -------
        Shield
            Its `blueprint.summary` says what the fit found, and what to beware of.

        Raises
        ------
        InputError
            If the victim, the images or the settings cannot be used.

        Examples
        --------
        >>> images = np.load("fit.npz")["images"][:100]
        >>> shield = Shield.fit("victim.onnx", images, {"fpr": 0.05})
        >>> shield.blueprint.summary.classes_seen
        10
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
            told = Progress(progress, advance)
            blueprint = fit_blueprint(
                victim, images, settings, trust_victim, told, earlier, providers
            )
        shield = cls(blueprint, Runtime.of(providers=providers))
        look = shield._aggregator.hard_look
        with _quietly():
            seen = probes.record(blueprint, shield._call, look.evidence if look else None)
        shield.blueprint = replace(blueprint, probes=seen)
        return shield

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        engine: str | Engine = "auto",
        threads: int | None = None,
        providers: Providers | None = None,
    ) -> Self:
        """Open a shield that this release or an earlier one saved.

        Parameters
        ----------
        path
            The shield's folder.
        engine
            What runs the analyzers' arithmetic: a name that `make_engine` takes, or its result.
            `auto` is `cpu`, or `onnx` if the first of `providers` is a device.
        threads
            For the engine and for ONNX Runtime. By default, the cores that this process may use.
        providers
            ONNX Runtime's, the best first: each a name, or `{name: options}`.

        Returns
        -------
        Shield

        Raises
        ------
        InputError
            If a file is missing, damaged or of a newer format, or if a device cannot run the
            shield as it was fitted.

        Examples
        --------
        >>> Shield.load("shield", engine="numpy", threads=1).blueprint.victim.spec.classes
        10
        """
        return cls(load_blueprint(path), Runtime.of(engine, threads, providers))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shield, with its victim. A save that is cut short leaves what was there.

        Parameters
        ----------
        path
            A new or empty folder, or that of a shield to replace.

        Examples
        --------
        >>> Shield.load("shield").save("copy")
        >>> Shield.load("copy").blueprint.config.fpr
        0.01
        """
        save_blueprint(self.blueprint, path)

    def prepare(self, images: Images) -> Array:
        """Turn pixels into the victim's input, by the preprocessing that the shield stores.

        Parameters
        ----------
        images
            uint8 arrays [height, width, channels] of any sizes, or a stack of them.

        Returns
        -------
        ndarray
            A batch for `predict`.

        Examples
        --------
        >>> Shield.load("shield").prepare([np.zeros((90, 90, 3), np.uint8)]).shape
        (1, 1, 28, 28)
        """
        spec = self.blueprint.victim.spec
        return to_input(images, self.blueprint.config.preprocess, spec.input, spec.layout)

    def predict(self, batch: Array) -> Prediction:
        """Answer as the victim does, but with triggers stopped.

        Parameters
        ----------
        batch
            The victim's own input tensor, with its batch axis.

        Returns
        -------
        Prediction

        Raises
        ------
        InputError
            If the batch has another type or shape than the victim takes, or holds NaN.

        Examples
        --------
        >>> shield, clean = Shield.load("shield"), np.load("clean.npz")
        >>> answer = shield.predict(shield.prepare(clean["images"][:100]))
        >>> bool(np.mean(answer.label == clean["labels"][:100]) > 0.9)
        True
        """
        return Prediction.from_tensors(self._run(self.blueprint.steps, batch))

    def explain(self, batch: Array) -> Explanation:
        """Answer as `predict` does, and show how the answer came about.

        Parameters
        ----------
        batch
            As for `predict`.

        Returns
        -------
        Explanation
            The prediction, with the bare victim's class, the witness's, a heat map and repairs.

        Examples
        --------
        >>> shield = Shield.load("shield")
        >>> told = shield.explain(shield.prepare(np.load("triggered.npz")["images"][:1]))
        >>> told.suspect.tolist(), told.heat.shape
        ([0], (1, 7, 7))
        """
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
        witness = self.blueprint.testimony(as_judged(tensors)["image_evidence"])
        named = witness.votes.argmax(axis=1) if witness else None
        return Explanation(prediction, suspect, heat, repaired, named)

    def learn_trigger(
        self, images: Images, *, traffic: Images = (), recent: bool = False
    ) -> tuple[Self, LearnedTrigger]:
        """Learn each attack among flagged images.

        Parameters
        ----------
        images
            A whole quarantine in order of time, false alarms and all.
        traffic
            A sample of all inputs, which helps to tell drift from an attack.
        recent
            Whether `images` are all that was flagged of late. If so, the guard of a class that
            they do not attack is lifted.

        Returns
        -------
        Shield
            A copy of this one that knows the attacks.
        LearnedTrigger
            The chief trigger, whose `changes` list all that was done.

        Raises
        ------
        InputError
            If there is nothing to add, improve or withdraw.

        Examples
        --------
        >>> flagged = np.load("triggered.npz")["images"][:20]
        >>> taught, report = Shield.load("shield").learn_trigger(flagged)
        >>> [(change.act, change.target) for change in report.changes]
        [('learned', 0)]
        """
        observer = Observer(self.blueprint, self._call, self._aggregator, self._sighted)
        with _quietly():
            blueprint, learned = learn_triggers(self.blueprint, observer, images, traffic, recent)
        shield = type(self)(blueprint, self._runtime)
        shield._sighted = dict(self._sighted)
        return shield, learned

    def forget_trigger(self, id: str) -> Self:
        """Take a learned trigger out, and keep it from being learned again.

        Parameters
        ----------
        id
            The trigger's, as `cleann inspect` shows it.

        Returns
        -------
        Shield
            A copy of this one without that trigger.

        Examples
        --------
        >>> flagged = np.load("triggered.npz")["images"][:20]
        >>> taught, report = Shield.load("shield").learn_trigger(flagged)
        >>> taught.forget_trigger(report.changes[0].id).blueprint.known_triggers
        ()
        """
        return type(self)(forget(self.blueprint, id), self._runtime)

    @property
    def _aggregator(self) -> Aggregator:
        return cast(Aggregator, self._stages["aggregator"])

    def _run(self, steps: Sequence[Step], batch: Array) -> Arrays:
        self.blueprint.check_input(batch)
        with _quietly():
            if self._pool:
                return run_side_by_side(steps, self._call, {INPUT: batch}, self._pool)
            return run(steps, self._call, {INPUT: batch})

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        return self._stages[step.stage](inputs)
