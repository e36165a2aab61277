"""Gives each stage of a Python model the device that Triton gave the model."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

from cleann_backend.engines import Engine, make_engine
from cleann_backend.engines.providers import CUDA, Providers, on_gpu
from cleann_backend.engines.registry import suited_engine
from cleann_backend.stages import Runtime
from cleann_backend.triton.contract.hardware import VICTIM_STAGES
from cleann_backend.triton.contract.stored import Manifest


class Devices:
    def __init__(self, manifest: Manifest, args: Mapping[str, str], cleanup: ExitStack) -> None:
        """`args` are those that Triton loads a model with."""
        self._manifest, self._deployment, self._cleanup = manifest, manifest.deployment, cleanup
        has_a_gpu = args["model_instance_kind"] == "GPU"
        self.gpu = int(args["model_instance_device_id"]) if has_a_gpu else None
        self.engines: dict[str, Engine] = {}
        """Those that have been used."""

    def runtime(self, stage: str) -> Runtime:
        providers = self._providers(stage)
        name = suited_engine(self._deployment.engine, providers)
        options = self._deployment.engine_options(stage)
        if name == "onnx":
            options["providers"] = providers
        if self.gpu is not None and options.get("device") == "cuda":
            options["device"] = f"cuda:{self.gpu}"
        engine = _LazyEngine(name, lambda: self._engine(name, options))
        return Runtime(cast(Engine, engine), options["threads"], providers)

    def _providers(self, stage: str) -> Providers | None:
        named, old = self._deployment.settings(stage).providers, self._manifest.old_hardware
        if self.gpu is None:
            return named
        usual = old.providers if old and stage in VICTIM_STAGES else [CUDA]
        return on_gpu(named or usual, self.gpu)

    def _engine(self, name: str, options: dict[str, Any]) -> Engine:
        key = repr((name, options))
        if key not in self.engines:
            self.engines[key] = make_engine(name, **options)
            self._cleanup.callback(self.engines[key].close)
        return self.engines[key]


class _LazyEngine:
    """LLVM, torch and pynq are heavy, and three stages of the five never touch their engine."""

    def __init__(self, name: str, make: Callable[[], Engine]) -> None:
        self._make, self.fuses = make, name == "onnx"

    def __getattr__(self, name: str) -> Any:
        return getattr(self._make(), name)
