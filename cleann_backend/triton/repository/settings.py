"""The settings that an export runs with: those that it names, over those that are served."""

from collections.abc import Mapping
from typing import Any, Literal

from tritonclient.grpc.model_config_pb2 import ModelInstanceGroup

from cleann_backend.settings import check_settings
from cleann_backend.settings.changes import changed
from cleann_backend.triton.contract.stored import DECODER, Hardware, Manifest
from cleann_backend.triton.deployment import MOST_INSTANCES, Deployment
from cleann_backend.victim.reading.model_folder import ModelFolder

VICTIM_STAGES = ("victim_front", "victim_back")
_TWO_ON_A_CPU = ("onnxruntime", "tensorflow")
"""The backends to which Triton gives two CPU instances, where a group has no count."""


def kept(served: Manifest | None, changes: Mapping[str, Any]) -> Deployment:
    """Settings that only an engine or the decoder had a use for go when that does."""
    values = _as_named(served) if served else {}
    if served and changes.get("engine", values["engine"]) != values["engine"]:
        del values["overlay"], values["board"], values["on_board_error"]
        for stage in (values["defaults"], *values["stages"].values()):
            stage.pop("device", None)
    if served and not changes.get("encoded", True):
        values["stages"].pop(DECODER, None)
    return check_settings(changed(values, changes, Deployment), Deployment)


def named_keys(deployment: Deployment) -> tuple[str, ...]:
    """Those of the stages' settings that were given, and do not just follow from others."""
    sections = {f"stages.{stage}": own for stage, own in deployment.stages.items()}
    sections["defaults"] = deployment.defaults
    keys = (f"{name}.{key}" for name, own in sections.items() for key in own.model_fields_set)
    return tuple(sorted(keys))


def _as_named(served: Manifest) -> dict[str, Any]:
    values = served.deployment.model_dump(mode="json")
    defaults = values["defaults"]

    def named(section: str, settings: dict[str, Any]) -> dict[str, Any]:
        if served.named is not None:
            return {key: settings[key] for key in settings if f"{section}.{key}" in served.named}
        if settings is defaults:
            return settings
        return {key: value for key, value in settings.items() if value != defaults[key]}

    stages = {stage: named(f"stages.{stage}", own) for stage, own in values["stages"].items()}
    stages = {stage: own for stage, own in stages.items() if own}
    return values | {"defaults": named("defaults", defaults), "stages": stages}


def hardware_of(folder: ModelFolder) -> Hardware:
    """What a model runs on, by its own config. Where Triton chooses, instances are a CPU's."""
    groups = [group for group in folder.config.instance_group if not group.passive]
    kinds = {group.kind for group in groups}

    def on_gpu(group: ModelInstanceGroup) -> bool:
        return group.kind == group.KIND_GPU or bool(group.gpus) or folder.backend == "tensorrt"

    def count(group: ModelInstanceGroup) -> int:
        usual = 2 if folder.backend in _TWO_ON_A_CPU and not on_gpu(group) else 1
        return (group.count if group.count > 0 else usual) * max(len(group.gpus), 1)

    groups = groups or [ModelInstanceGroup()]
    device: Literal["CPU"] | None = "CPU" if kinds == {ModelInstanceGroup.KIND_CPU} else None
    return Hardware(
        instances=sum(map(count, groups)), device="GPU" if any(map(on_gpu, groups)) else device
    )


def with_instances(deployment: Deployment, old: Hardware | None) -> Deployment:
    """The victim gets as many instances as it had, unless the settings give it a number."""
    if old is None or old.instances == 1:
        return deployment
    stages, instances = dict(deployment.stages), min(old.instances, MOST_INSTANCES)
    for stage in VICTIM_STAGES:
        own = deployment.settings(stage)
        if "instances" not in own.model_fields_set | deployment.defaults.model_fields_set:
            stages[stage] = own.model_copy(update={"instances": instances})
    return deployment.model_copy(update={"stages": stages})
