"""A shield that Triton serves, with the calls of one in this process."""

import time
from typing import Self

import numpy as np
from tritonclient.grpc import InferenceServerException, InferInput, InferResult
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError, InputError
from cleann_backend.images import Images, to_input
from cleann_backend.shield import Prediction
from cleann_backend.stages.wiring import RESULTS
from cleann_backend.triton.client.connection import Address, has_status
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.ports import public_names
from cleann_backend.triton.contract.probe import probe
from cleann_backend.triton.contract.stored import REJECTION

_MAX_REQUEST_BYTES = 16 * 2**20
"""Larger requests gain nothing, and make each stage's shared memory grow."""
_RETRY_SECONDS = 0.1


class RemoteShield:
    """The shield at `grpc://HOST:PORT/NAME`.

    A request that finds no server is sent again up to `retries` times, after ever longer waits.
    """

    def __init__(self, url: str, *, timeout: float = 120, retries: int = 3) -> None:
        self._address = Address.parse(url, with_model=True)
        self._client, self._timeout, self._retries = self._address.connect(), timeout, retries
        model = self._address.model
        with self._address.explained():
            config = self._client.get_model_config(model, client_timeout=timeout).config
        facts = Facts.of(config)
        if facts is None:
            raise InputError(f"The model {model} is not a shield that `cleann export` wrote.")
        if facts.name != model:
            raise InputError(f"The model {model} takes image files: ask for {facts.name}.")
        self.facts, self._max_batch = facts, config.max_batch_size

    def prepare(self, images: Images) -> Array:
        """`images` as the victim's input tensor, by the preprocessing that the shield stores."""
        victim = self.facts.victim
        return to_input(images, self.facts.preprocess, victim.input, victim.layout)

    def predict(self, batch: Array) -> Prediction:
        """A batch that is too large for the server goes in several requests."""
        if not isinstance(batch, np.ndarray) or batch.ndim != 4 or batch.size == 0:
            raise InputError("A batch is a NumPy array of four axes that holds at least one image.")
        size = min(self._max_batch, max(1, _MAX_REQUEST_BYTES // batch[0].nbytes))
        with self._address.explained():
            answers = [self._infer(batch[at : at + size]) for at in range(0, len(batch), size)]
        names = public_names(self.facts.victim)
        return Prediction.from_wires(
            {wire: np.concatenate([a.as_numpy(names[wire]) for a in answers]) for wire in RESULTS}
        )

    def check_health(self) -> None:
        """Raise unless an image gets through every stage. Triton's readiness misses a dead one."""
        try:
            self.predict(probe(self.facts.victim.input))
        except CleannError as error:
            if REJECTION not in str(error):
                raise

    def close(self) -> None:
        self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _infer(self, batch: Array, attempt: int = 0) -> InferResult:
        data_type = np_to_triton_dtype(batch.dtype)
        tensor = InferInput(self.facts.victim.input.name, list(batch.shape), data_type)
        tensor.set_data_from_numpy(batch)
        try:
            return self._client.infer(self._address.model, [tensor], client_timeout=self._timeout)
        except InferenceServerException as error:
            # A proxy resets the streams of a replica that dies, and gRPC calls that CANCELLED.
            if attempt == self._retries or not has_status(error, "UNAVAILABLE", "CANCELLED"):
                raise
        time.sleep(_RETRY_SECONDS * 2**attempt)
        return self._infer(batch, attempt + 1)
