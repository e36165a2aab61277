"""Walk a running server through a switch, in explicit mode or in poll mode."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from tritonclient.grpc import InferInput
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.stages.wiring import INPUT
from cleann_backend.triton.client.connection import Address, without_traceback
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.stored import REJECTION

NO_SHIELD = ""
"""The generation of a model that `cleann export` did not write."""

_QUIET_SECONDS = 2
_NO_MODEL = "cleann-no-such-model"
"""Unloading it changes nothing, and the answer tells whether the server polls."""
_NOT_EXPLICIT = "is not allowed if polling is enabled"
"""Triton's answer to a load or unload, in poll mode and with no model control alike."""


class Control:
    """The server at `grpc://HOST:PORT`. `headers` open the protocols that it restricts."""

    def __init__(
        self, url: str, *, headers: Mapping[str, str] | None = None, timeout: float = 300
    ) -> None:
        self._address = Address.parse(url, with_model=False)
        self._client, self._timeout = self._address.connect(), timeout
        self._options: dict[str, Any] = {"headers": headers, "client_timeout": timeout}

    def check(self) -> None:
        """Raise if the server cannot be reached, or keeps us from its repository."""
        self._index()

    def load(self, models: Sequence[str], generation: str | None = None) -> None:
        """Return once each model is ready, and serves `generation` if one is given.

        A failure is raised only when the others have ended too. The caller will delete them, and
        a polling Triton never polls again if a model's files go while it loads.
        """
        deadline = time.monotonic() + self._timeout
        with ThreadPoolExecutor() as pool:  # Side by side, as when Triton starts.
            list(pool.map(partial(self._ask, self._client.load_model), models))
        unblemished: set[str] = set()  # Triton goes on showing the failure of an earlier attempt.
        while waiting := self._waiting(models, generation):
            late = time.monotonic() > deadline
            unblemished.update(model for model, failure in waiting.items() if not failure)
            for model, failure in waiting.items():
                if failure and (late or (model in unblemished and all(waiting.values()))):
                    raise CleannError(f"Triton cannot load {model}: {failure}")
            if late:
                raise CleannError(
                    f"Triton at {self._address.server} has not loaded {next(iter(waiting))} after "
                    f"{self._timeout:g} seconds. It needs this repository, and "
                    "--model-control-mode explicit or poll; its log may say more."
                )
            time.sleep(0.2)

    def try_out(self, pipeline: str, image: Array) -> None:
        """Raise unless it judges this image. To reject it is to have judged it."""
        given = InferInput(INPUT, image.shape, np_to_triton_dtype(image.dtype))
        given.set_data_from_numpy(image)
        try:
            with self._address.explained():
                self._client.infer(pipeline, [given], **self._options)
        except CleannError as error:
            if REJECTION not in str(error):
                raise

    def lags(self, model: str, generation: str) -> bool:
        """Whether it serves `model` at another generation."""
        ready = any(each.name == model and each.state == "READY" for each in self._index())
        return ready and self._generation(model) != generation

    def settle(self, models: Sequence[str]) -> None:
        """Wait until none of `models` is loading, or about to be, so that its files may go.

        An export that was killed leaves such models, and a polling Triton that loses one while it
        loads never polls again.
        """
        deadline = time.monotonic() + self._timeout
        is_polling = models and not self._ask(self._client.unload_model, _NO_MODEL)
        unsettled = {"LOADING", ""} if is_polling else {"LOADING"}
        while time.monotonic() < deadline:
            if not any(each.name in models and each.state in unsettled for each in self._index()):
                return
            time.sleep(0.2)

    def drain(self, models: Sequence[str]) -> None:
        """Wait until requests that began before a switch have stopped reaching `models`."""
        deadline = time.monotonic() + self._timeout
        before: dict[str, int] = {}
        while (now := self._last_requests(models)) != before and time.monotonic() < deadline:
            before = now
            time.sleep(_QUIET_SECONDS)

    def unload(self, model: str) -> None:
        self._ask(self._client.unload_model, model)

    def _ask(self, action: Any, model: str) -> bool:
        """False for a polling server, which follows the repository by itself."""
        try:
            with self._address.explained():
                action(model, **self._options)
        except CleannError as error:
            if _NOT_EXPLICIT not in str(error):
                raise
            return False
        return True

    def _waiting(self, models: Sequence[str], generation: str | None) -> dict[str, str]:
        """From each model that is not yet serving to why its load failed, if it did."""
        waiting = dict.fromkeys(models, "")
        for entry in self._index():
            if entry.name not in waiting:
                continue
            if entry.state == "UNAVAILABLE" and entry.reason != "unloaded":
                waiting[entry.name] = without_traceback(entry.reason)
            elif entry.state == "READY" and generation in (None, self._generation(entry.name)):
                del waiting[entry.name]
        return waiting

    def _index(self) -> Sequence[Any]:
        with self._address.explained():
            return self._client.get_model_repository_index(**self._options).models

    def _generation(self, model: str) -> str:
        with self._address.explained():
            facts = Facts.of(self._client.get_model_config(model, **self._options).config)
        return facts.generation if facts else NO_SHIELD

    def _last_requests(self, models: Sequence[str]) -> dict[str, int]:
        with self._address.explained():
            statistics = self._client.get_inference_statistics(**self._options).model_stats
        return {each.name: each.last_inference for each in statistics if each.name in models}
