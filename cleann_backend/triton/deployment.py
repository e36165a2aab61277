"""How a shield is served: the settings of `cleann export --config`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cleann_backend.arrays import Record
from cleann_backend.engines.providers import CPU, ON_GPUS, by_name
from cleann_backend.limits import MAX_BATCH
from cleann_backend.triton.contract.hardware import NATIVE_STAGES


def _anchor(path: Path) -> Path:
    """Triton may be started from any folder."""
    if re.match(r"[a-z0-9]+:/", str(path)):
        raise ValueError("a bucket or URL will not do: give a path on the server's own disk")
    try:
        return path.expanduser().absolute()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is nobody's home folder") from None


ServerPath = Annotated[Path, AfterValidator(_anchor)]
MOST_INSTANCES = 256


def _one_provider(entry: Any) -> Any:
    [(name, options)] = by_name([entry]).items()
    return {name: dict(options)} if options else name


Provider = Annotated[str | dict[str, dict[str, Any]], BeforeValidator(_one_provider)]


class StageSettings(Record):
    instances: Annotated[int, Field(ge=1, le=MOST_INSTANCES, strict=True)] = 1
    """Processes that run the stage."""
    max_batch_size: Annotated[int, Field(ge=1, le=MAX_BATCH, strict=True)] = 256
    queue_delay_us: Annotated[int, Field(ge=0, le=10_000_000)] = 0
    """How long a request waits for others. At 0, those that queue up are still batched."""
    threads: Annotated[int, Field(ge=1, le=1024, strict=True)] = 1
    """For BLAS, the engine and ONNX Runtime alike. Stages share the cores, hence one each."""
    providers: Annotated[tuple[Provider, ...], Field(min_length=1)] | None = None
    """ONNX Runtime's execution providers, best first."""
    gpus: (
        Annotated[tuple[Annotated[int, Field(ge=0, strict=True)], ...], Field(min_length=1)] | None
    ) = None
    """Triton puts `instances` on each of these. By default, those of the old model."""
    device: str = "cpu"
    """Where the torch engine runs."""


class Quarantine(Record):
    folder: ServerPath
    max_megabytes: Annotated[float, Field(gt=0)] = 256


class Sample(Record):
    """A random sample of all traffic, flagged or not."""

    folder: ServerPath
    share: Annotated[float, Field(gt=0, le=1)] = 0.01
    max_megabytes: Annotated[float, Field(gt=0)] = 256


class Journal(Record):
    """A line of JSON for every input answered."""

    folder: ServerPath
    max_megabytes: Annotated[float, Field(gt=0, le=1e9)] = 1024


class Deployment(Record):
    mode: Literal["enforce", "watch"] = "enforce"
    """Under `watch`, every answer is the victim's own, whatever the verdict."""
    layout: Literal["ensemble", "fused", "native"] = "ensemble"
    engine: Literal["auto", "cpu", "onnx", "numpy", "torch", "fpga"] = "auto"
    """With `auto`, a stage takes `cpu` on a CPU and `onnx` on any other device."""
    overlay: ServerPath | None = None
    board: str | None = None
    on_board_error: Literal["cpu", "fail"] = "cpu"
    reject: Literal["never", "blocked", "flagged"] = "never"
    """Which verdicts turn a whole request's answer into an error."""
    second_look_seconds: Annotated[float, Field(gt=0, le=3600)] = 30
    """How long the aggregator waits for another stage."""
    hurry_after_seconds: Annotated[float, Field(ge=0, le=3600)] = 2
    """A request that has waited this long for its second look goes without repairs."""
    max_queue: Annotated[int, Field(ge=1, le=100_000, strict=True)] = 128
    """Requests that may wait for the stages, and as many again for a second look."""
    max_queue_megabytes: Annotated[float, Field(gt=0, le=1e6)] = 320
    """Likewise, of their inputs."""
    encoded: bool = False
    """Also serve NAME_encoded, which takes the bytes of image files."""
    metrics: bool = True
    quarantine: Quarantine | None = None
    sample: Sample | None = None
    journal: Journal | None = None
    defaults: StageSettings = StageSettings()
    stages: dict[str, StageSettings] = Field(default_factory=dict)
    """What one stage sets apart from `defaults`."""

    @field_validator("stages")
    @classmethod
    def _fill_from_defaults(
        cls, stages: dict[str, StageSettings], info: ValidationInfo
    ) -> dict[str, StageSettings]:
        """Each remembers which keys were its own, so that the rest can follow a later change."""
        defaults = info.data.get("defaults", StageSettings()).model_dump()
        return {
            stage: StageSettings.model_construct(
                own.model_fields_set, **defaults | own.model_dump(exclude_unset=True)
            )
            for stage, own in stages.items()
        }

    @model_validator(mode="after")
    def _engine_has_what_it_needs(self) -> Self:
        if self.engine == "fpga" and self.overlay is None:
            raise ValueError("the fpga engine needs an overlay")
        if self.engine != "fpga" and (self.overlay or self.board):
            raise ValueError("overlay and board are for the fpga engine")
        devices = {settings.device for settings in (self.defaults, *self.stages.values())}
        if self.engine != "torch" and devices != {"cpu"}:
            raise ValueError("device is for the torch engine")
        return self

    @model_validator(mode="after")
    def _native_stages_can_follow(self) -> Self:
        if self.layout == "native" and self.engine in ("torch", "fpga"):
            raise ValueError(f"the native layout runs graphs, and not the {self.engine} engine")
        for stage in filter(self.is_native, NATIVE_STAGES):
            if any(each not in (CPU, *ON_GPUS) for each in self.settings(stage).providers or ()):
                raise ValueError(
                    "in the native layout, providers are the CPU's, CUDA's or TensorRT's with no "
                    "options: Triton takes those from the old model's accelerators"
                )
        return self

    @model_validator(mode="after")
    def _sample_is_apart(self) -> Self:
        """Commands read a folder to any depth, and would take one's files for the other's."""
        if self.quarantine and self.sample:
            outer, inner = sorted(each.folder.resolve() for each in (self.quarantine, self.sample))
            if inner.is_relative_to(outer):
                raise ValueError("sample.folder and quarantine.folder must lie apart")
        return self

    @property
    def evidence(self) -> dict[str, Path]:
        """The folder of each kind of record that is kept, by its setting."""
        kinds = {"quarantine": self.quarantine, "sample": self.sample, "journal": self.journal}
        return {key: kind.folder for key, kind in kinds.items() if kind}

    def settings(self, stage: str) -> StageSettings:
        return self.stages.get(stage, self.defaults)

    def is_native(self, stage: str) -> bool:
        return self.layout == "native" and stage in NATIVE_STAGES

    def taking(self, images: int) -> Self:
        """A copy in which every stage takes at least this many images at once."""

        def widened(settings: StageSettings) -> StageSettings:
            size = max(settings.max_batch_size, images)
            return settings.model_copy(update={"max_batch_size": size})

        stages = {stage: widened(settings) for stage, settings in self.stages.items()}
        return self.model_copy(update={"defaults": widened(self.defaults), "stages": stages})

    def engine_options(self, stage: str) -> dict[str, Any]:
        """What `make_engine` takes besides the engine's name."""
        settings = self.settings(stage)
        options: dict[str, Any] = {"threads": settings.threads}
        if self.engine == "torch":
            options.update(device=settings.device)
        if self.engine == "fpga":
            options.update(overlay=self.overlay, board=self.board, on_error=self.on_board_error)
        return options
