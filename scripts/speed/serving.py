"""One Triton server that holds the bare victim, the ensemble and the fused layout."""

import json
import os
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from google.protobuf import text_format
from tritonclient.grpc import InferenceServerClient, InferInput, InferResult
from tritonclient.grpc.model_config_pb2 import ModelConfig
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.engines.providers import Providers, by_name
from cleann_backend.triton.deployment import StageSettings
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server
from cleann_backend.victim import VictimSpec
from scripts.speed import bare_victim

BARE, ENSEMBLE, FUSED = MODELS = ("bare", "ensemble", "fused")


class Serving(ExitStack):
    def __init__(
        self,
        repository: Path,
        shield: Path,
        victim: Path,
        spec: VictimSpec,
        providers: Providers | None = None,
    ) -> None:
        super().__init__()
        for model in ENSEMBLE, FUSED:
            export(
                shield, repository, model, {"layout": model, "defaults": {"providers": providers}}
            )
        write_bare_model(repository / BARE, victim, spec, providers)
        # The stages limit BLAS for themselves, and the baseline must not be left with more threads.
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        self.spec, self.repository = spec, repository
        self.server = self.enter_context(Server(repository))

    def client(self, model: str) -> Callable[[Array], InferResult]:
        """The same for every model. It names no output, and so is sent them all."""
        connection = self.enter_context(InferenceServerClient(self.server.grpc_address))
        connection.is_server_ready()  # Connects, which no timed request should wait for.
        name, data_type = self.spec.input.name, _data_type(self.spec.input)

        def infer(batch: Array) -> InferResult:
            tensor = InferInput(name, list(batch.shape), data_type).set_data_from_numpy(batch)
            return connection.infer(model, [tensor], client_timeout=60)

        return infer


def write_bare_model(
    folder: Path, victim: Path, spec: VictimSpec, providers: Providers | None = None
) -> None:
    """Batched as each stage of the ensemble is."""
    settings = StageSettings()
    config = ModelConfig(
        backend="python",
        max_batch_size=settings.max_batch_size,
        input=[_declared(spec.input)],
        output=[_declared(spec.output)],
        instance_group=[{"count": settings.instances, "kind": "KIND_CPU"}],
        dynamic_batching={"max_queue_delay_microseconds": settings.queue_delay_us},
    )
    (folder / "1").mkdir(parents=True)
    (folder / "config.pbtxt").write_text(text_format.MessageToString(config))
    shutil.copyfile(bare_victim.__file__, folder / "1" / "model.py")
    (folder / "1" / "providers.json").write_text(json.dumps(by_name(providers)))
    shutil.copyfile(victim, folder / "1" / "victim.onnx")


def _declared(tensor: TensorSpec) -> dict[str, object]:
    return {"name": tensor.name, "data_type": f"TYPE_{_data_type(tensor)}", "dims": tensor.shape}


def _data_type(tensor: TensorSpec) -> str:
    return str(np_to_triton_dtype(np.dtype(tensor.dtype)))
