"""A shield that Triton serves, with the calls of one in this process."""

import re
import time
from contextlib import suppress
from typing import Self

import numpy as np
from tritonclient.grpc import InferenceServerException, InferRequestedOutput
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import CleannError, InputError
from cleann_backend.images import Images, to_input
from cleann_backend.shield import Prediction
from cleann_backend.triton.client.connection import Address, BusyError, has_status
from cleann_backend.triton.client.entrance import Entrance
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.canary import MISFIT_SCORE, canary
from cleann_backend.triton.contract.facts import Facts

_RETRY_SECONDS = 0.1
_MISFIT = (
    "many inputs are scaled otherwise than the fit images were, and are judged on rescaled copies, "
    "which is slower and less sure. Mend the clients, or fit again with the `preprocess` that they "
    "use."
)


class RemoteShield:
    """A shield that Triton serves, with the `prepare` and `predict` of one in this process.

    Parameters
    ----------
    url
        `grpc://HOST:PORT/NAME`, or `grpcs://` with TLS. NAME_verdicts is called if there is one.
    timeout
        Seconds to wait for each answer.
    retries
        How often to send a request again, after ever longer waits, if it finds no server or a
        full one.

    Examples
    --------
    >>> from cleann_backend.triton.server import Server
    >>> attacked = np.load("triggered.npz")["images"][:2]
    >>> with Server("models") as server:
    ...     with RemoteShield(f"grpc://{server.grpc_address}/digits") as shield:
    ...         shield.predict(shield.prepare(attacked)).changed.tolist()
    [True, True]
    """

    def __init__(self, url: str, *, timeout: float = 120, retries: int = 3) -> None:
        self._address = Address.parse(url, with_model=True)
        self._client, self._timeout, self._retries = self._address.connect(), timeout, retries
        self.facts, self._entrance = self._find(self._address.model)

    def prepare(self, images: Images) -> Array:
        """`images` as the victim's input tensor, by the preprocessing that the shield stores."""
        victim = self.facts.victim
        return to_input(images, self.facts.preprocess, victim.input, victim.layout)

    def predict(self, batch: Array) -> Prediction:
        """A batch that is too large for the server goes in several requests."""
        axes = len(self.facts.victim.input.shape) + 1
        if not isinstance(batch, np.ndarray) or batch.ndim != axes or batch.size == 0:
            raise InputError(f"A batch is a NumPy array of {axes} axes with at least one image.")
        entrance = self._entrance
        try:
            return self._predict(entrance, batch)
        except BusyError:
            raise
        except CleannError:
            with suppress(CleannError):  # An export may have moved the verdicts to another model.
                self.facts, self._entrance = self._find(self.facts.name)
            if self._entrance.config.name == entrance.config.name:
                raise
        return self._predict(self._entrance, batch)

    def check_health(self) -> str | None:
        """Raise unless an image gets through every stage, or every stage is busy with others.

        Triton's readiness misses a stage that is dead or stuck. Gives a warning, if the fit
        does not suit the traffic: a restart would not mend that.
        """
        start, before = time.monotonic(), self._successes()
        while True:
            try:
                score = self.predict(canary(self.facts.victim.input)).score[0]
            except BusyError as error:
                if self._is_working(str(error), before, time.monotonic() - start):
                    return None
                if time.monotonic() > start + self._timeout:
                    raise
                time.sleep(_RETRY_SECONDS)
                continue
            except CleannError as error:
                if stored.REJECTION not in str(error):
                    raise
                return None
            return _MISFIT if score == MISFIT_SCORE else None

    def _is_working(self, refusal: str, before: dict[str, int], waited: float) -> bool:
        """Triton counts a success whenever a model takes a request, even if it never answers.

        So a model that answers from a thread of its own must say itself when it last did.
        """
        after = self._successes()
        if len(after) == 1:
            said = re.search(stored.LAST_ANSWER.format(r"([\d.]+)"), refusal)
            return bool(said and float(said[1]) < waited)
        return bool(before) and all(after.get(stage, 0) > count for stage, count in before.items())

    def close(self) -> None:
        self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find(self, model: str) -> tuple[Facts, Entrance]:
        config = self._config(model)
        facts = Facts.of(config)
        if facts is None:
            raise InputError(f"The model {model} is not a shield that `cleann export` wrote.")
        verdicts = stored.verdicts_model(facts.name)
        if model not in (facts.name, verdicts):
            raise InputError(f"The model {model} takes image files: ask for {facts.name}.")
        if model != verdicts and not config.backend:
            config = self._with_verdicts(config, facts)
        return facts, Entrance(config, facts)

    def _with_verdicts(self, config: ModelConfig, facts: Facts) -> ModelConfig:
        """A server in explicit mode may have loaded NAME alone, or NAME_verdicts long before."""
        name = stored.verdicts_model(facts.name)
        try:
            verdicts = self._config(name)
        except CleannError as error:
            if facts.drop_in:
                raise CleannError(f"The verdicts are under {name}: load it too. {error}") from error
            return config
        theirs = Facts.of(verdicts)
        return verdicts if facts.drop_in or theirs == facts else config

    def _config(self, model: str) -> ModelConfig:
        with self._address.explained():
            return self._client.get_model_config(model, client_timeout=self._timeout).config

    def _successes(self) -> dict[str, int]:
        """The requests that each stage has answered. Empty if the server will not say."""
        stages = self._stages(self._entrance.config)
        try:
            models = self._client.get_inference_statistics(client_timeout=self._timeout).model_stats
        except InferenceServerException:
            return {}
        counts = {model.name: model.inference_stats.success.count for model in models}
        return {stage: counts.get(stage, 0) for stage in stages}

    def _stages(self, config: ModelConfig) -> set[str]:
        inner = [self._config(step.model_name) for step in config.ensemble_scheduling.step]
        return {stage for each in inner for stage in self._stages(each)} or {config.name}

    def _predict(self, entrance: Entrance, batch: Array) -> Prediction:
        size = entrance.rows(batch)
        with self._address.explained():
            parts = [
                self._infer(entrance, batch[at : at + size]) for at in range(0, len(batch), size)
            ]
        tensors = {tensor: np.concatenate([part[tensor] for part in parts]) for tensor in parts[0]}
        return Prediction.from_tensors(tensors)

    def _infer(self, entrance: Entrance, batch: Array, attempt: int = 0) -> Arrays:
        try:
            result = self._client.infer(
                entrance.config.name,
                [entrance.request_input(batch)],
                outputs=[InferRequestedOutput(name) for name in entrance.outputs.values()],
                client_timeout=self._timeout,
            )
            return entrance.results(result, len(batch))
        except InferenceServerException as error:
            # A proxy resets the streams of a replica that dies, and gRPC calls that CANCELLED.
            if attempt == self._retries or not has_status(error, "UNAVAILABLE", "CANCELLED"):
                raise
        time.sleep(_RETRY_SECONDS * 2**attempt)
        return self._infer(entrance, batch, attempt + 1)
